"""Penalties on images, fields and factors."""
