"""Image metrics, breathing and heart signals, and ventilation."""
