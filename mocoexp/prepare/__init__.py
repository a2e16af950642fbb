"""Coils, field of view, density weights, maps, navigators and binning."""
