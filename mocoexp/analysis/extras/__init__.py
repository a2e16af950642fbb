"""What a user may ask for: followed tissue, mean cycles, oblique views and error bars."""
