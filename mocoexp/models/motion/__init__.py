"""Models of motion that a stage fits to k-space."""
