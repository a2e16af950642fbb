"""Commands, Hydra's entry point, and errors into messages."""
