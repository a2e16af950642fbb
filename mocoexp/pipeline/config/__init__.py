"""Composing, checking and building the config."""
