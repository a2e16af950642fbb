# @package _global_
# The density-weighted adjoint of all readouts: one image, blurred by motion.
defaults:
  - /stage@stage.gridding: gridding

method:
  name: gridding
  stages: [gridding]  # in the order that they run
