"""What a user may ask for: point tracking, mean cycles, oblique views and split-half errors."""
