"""The Python calls: arrays and a dict of settings into the runs that the command line starts."""
