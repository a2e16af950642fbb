# @package _global_
# Extreme MRI (Ong et al., 2020): multi-scale low-rank frames, with no model of motion.
defaults:
  - /stage@stage.images: images

method:
  name: extreme_mri
  stages: [images]  # in the order that they run
