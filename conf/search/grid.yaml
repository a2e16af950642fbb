# With -m, every combination of the swept values is a job.
kind: grid  # grid or optuna
combinations: []  # listed jobs, each a string of overrides; the swept values multiply them
