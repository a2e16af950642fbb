"""SENSE NUFFT, warp, blocks, differences, wavelets and solvers."""
