# @package _global_
# One held breath, as in chapter 3 of Miller's thesis: a still body, and far too few readouts.
defaults:
  - override /dataset: phantom_still

dataset:
  tr_s: 0.075  # s between readouts; the default volume is then 36 or 18 times undersampled
  frames: 1  # nothing moves

hydra:
  mode: MULTIRUN  # a sweep
  sweeper:
    params:
      dataset.duration_s: 15,30  # length of the hold, s

search:
  combinations:  # the network is trained once, on other still bodies
    - method=gridding,cg_sense,l1_wavelet
    - method=mbdl_supervised training=phantoms stage.navigator.source=time stage.navigator.bins=1 objective.proxy_share=1
