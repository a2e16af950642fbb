"""Scans simulated from a series of images of the user's."""
