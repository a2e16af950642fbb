# Optuna picks from the swept values: interval(a, b), tag(log, interval(a, b)), range(a, b) or a,b,c.
kind: optuna  # grid or optuna
n_trials: 20  # jobs in all, those of an earlier call included
n_at_once: null  # trials launched together; null is the joblib launcher's n_jobs, else 1
metric: heldout_error  # a key of metrics.json
direction: minimize  # minimize or maximize
sampler:
  _target_: optuna.samplers.TPESampler
  seed: 0  # fixes the sampler's draws
  n_startup_trials: 6  # random trials before the model guides the search
