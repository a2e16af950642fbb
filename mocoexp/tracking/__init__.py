"""Callbacks and loggers: curves, snapshots and metrics."""
