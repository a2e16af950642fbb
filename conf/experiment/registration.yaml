# @package _global_
# iMoCo with each kind of registration.
hydra:
  mode: MULTIRUN  # a sweep
search:
  combinations:
    - method=imoco registration=demons,mslr
