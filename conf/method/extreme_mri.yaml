# @package _global_
# Extreme MRI (Ong et al., 2020): multi-scale low-rank frames, with no model of motion.
defaults:
  - /stage@stage.coarse_images: coarse_images
  - /stage@stage.images: images
  - _self_

method:
  name: extreme_mri
  stages: [coarse_images, images]  # in the order that they run

stage:
  images:
    start: coarse  # its factors, interpolated; gridded frames if that stage was skipped
