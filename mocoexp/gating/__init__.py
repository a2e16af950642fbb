"""Navigators, the breathing that they show, and the bins that it sorts readouts into."""
