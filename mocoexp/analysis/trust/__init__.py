"""Signs in a finished result that it should not be trusted."""
