"""Lung volumes and maps of ventilation."""
