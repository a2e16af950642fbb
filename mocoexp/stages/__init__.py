"""One LightningModule a file, each with its optimiser."""
