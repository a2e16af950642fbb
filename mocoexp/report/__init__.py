"""Finished runs into a page, plots and movies."""
