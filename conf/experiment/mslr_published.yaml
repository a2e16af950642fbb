# @package _global_
# The two MSLR methods with our defaults, each beside its paper's own algorithm.
hydra:
  mode: MULTIRUN  # a sweep

search:
  combinations:  # published=NAME is what experiment=published sets
    - method=l1_wavelet,extreme_mri,moco_mslr
    - method=extreme_mri published=extreme_mri
    - method=moco_mslr published=moco_mslr
