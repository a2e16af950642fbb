# @package _global_
# The nuclear norm with and without alignment. Each run plots its singular values.
hydra:
  mode: MULTIRUN
search:
  combinations:
    - method=low_rank,mocolor
