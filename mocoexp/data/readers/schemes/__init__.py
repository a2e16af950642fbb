"""Radial trajectories that are given by name, and which name fits the data."""
