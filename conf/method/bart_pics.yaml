# @package _global_
# BART's `pics`, with this run's readouts, weights and coil maps. BART must be installed.
defaults:
  - override /regulariser/image: nuclear

method:
  name: bart_pics
  stages: [pics]  # in the order that they run

regulariser:
  image:
    weight: 0.003  # λ, in BART's own scale

stage:
  pics:
    _target_: mocoexp.stages.outside.bart.PicsStage
    penalty: locally_low_rank  # or temporal_tv, tv, wavelet or tikhonov
    weight: ${regulariser.image.weight}
    epochs: 100  # iterations
    options: ""  # further arguments of `pics`, such as '-b 4 -R W:3:0:0.001'
