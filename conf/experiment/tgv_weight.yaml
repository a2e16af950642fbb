# @package _global_
# iMoCo's TGV weight. The motion is found once.
hydra:
  mode: MULTIRUN  # a sweep
search:
  combinations:
    - method=imoco regulariser.image.weight=0,0.0005,0.001,0.002,0.004,0.008,0.016
