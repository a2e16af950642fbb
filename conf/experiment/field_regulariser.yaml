# @package _global_
# MoCo-MSLR's penalty on the fields: its kind and its weight.
dataset:
  holdout: 0.1  # share of readouts kept out of the fits, to score them
hydra:
  mode: MULTIRUN  # one job for each entry
search:
  # Each kind at its default weight, then total variation weaker and stronger.
  combinations:
    - method=moco_mslr regulariser/field=tv
    - method=moco_mslr regulariser/field=bending
    - method=moco_mslr regulariser.field.weight=0,0.01,0.3
