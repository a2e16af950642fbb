# @package _global_
method:
  name: toy
  stages: [fit, polish]

stage:
  fit:
    _target_: toy_stages.ToyFit
    enabled: true
    epochs: 6
    lr: 0.05
    fate: live
  polish:
    _target_: toy_stages.ToyPolish
    enabled: true
    epochs: 2
    lr: 0.01
    fate: live
    note: null
