# @package _global_
# The nuclear norm with and without alignment. Each run plots its singular values.
hydra:
  mode: MULTIRUN  # a sweep
search:
  combinations:
    - method=low_rank,mocolor
