# @package _global_
regulariser:
  image:
    weight: 1.0e-8  # the authors' λ
stage:
  images:
    taper_edges: true  # the first plane of each axis is zero
    scale_weight: false  # λ as it stands, whatever the scan's size
