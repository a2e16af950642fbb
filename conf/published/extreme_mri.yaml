# @package _global_
# Ong et al., with the settings that section 3.1 of the MoCo-MSLR paper ran it with.
prepare:
  fov_threshold: 0.1  # the paper's share, though of bright tissue and not of the brightest voxel
regulariser:
  image:
    weight: 1.0e-8  # the authors' λ
stage:
  coarse_images:
    enabled: false  # the fit starts from gridded frames
  images:
    blocks: [32, 64, 128]  # voxels, meant for a matrix of 300 to 450
    taper_edges: true  # the first plane of each axis is zero
    scale_weight: false  # λ as it stands, whatever the scan's size
