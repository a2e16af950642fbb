"""What the scanner got wrong, found from the scan itself and put right."""
