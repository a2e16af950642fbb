"""What every run is measured for: its images, fields and rhythms."""
