# A 2D scan that takes a fraction of a second, for trying a config and for tests.
defaults:
  - phantom
  - _self_

matrix: [32, 28]  # voxels: head to foot, right to left
duration_s: 8  # length of the scan, s
coils: 3  # receive coils
readout: diameter  # each readout crosses the centre of k-space
bulk_moves: 0  # the body stays in place
