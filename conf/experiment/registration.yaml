# @package _global_
# iMoCo with each kind of registration.
hydra:
  mode: MULTIRUN
search:
  combinations:
    - method=imoco registration=demons,mslr
