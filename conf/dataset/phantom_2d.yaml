# A coronal slice with golden-angle diameters.
defaults:
  - phantom
  - _self_

matrix: [96, 80]  # voxels: head to foot, right to left
readout: diameter  # each readout crosses the centre of k-space
