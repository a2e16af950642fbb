"""Scans: one reader a format, writers and the phantom."""
