"""What is fitted, and the regularisers that act on it."""
