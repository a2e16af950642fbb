"""Experiments in motion-corrected MRI."""
