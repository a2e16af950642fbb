"""The SENSE operator and its backends."""
