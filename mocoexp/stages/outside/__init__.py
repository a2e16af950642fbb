"""Series that other programs make, brought in to be scored like any other."""
