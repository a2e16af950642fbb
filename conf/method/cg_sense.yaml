# @package _global_
# CG-SENSE: one least-squares image for the whole scan.
defaults:
  - /stage@stage.least_squares: least_squares
  - override /regulariser/image: tikhonov

method:
  name: cg_sense
  stages: [least_squares]  # in the order that they run
