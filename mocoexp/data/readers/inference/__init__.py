"""What a file does not say, worked out from what it holds."""
