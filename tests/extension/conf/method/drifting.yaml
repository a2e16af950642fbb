# @package _global_
method:
  name: drifting
  stages: [image]

regulariser:
  image:
    _target_: toy_models.Pull
    weight: 1.0

stage:
  image:
    _target_: toy_models.Drifting
    regulariser: ${regulariser.image}
