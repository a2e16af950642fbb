# @package _global_
# A series that was reconstructed elsewhere, to be scored and reported like any other.
method:
  name: external
  stages: [external]  # in the order that they run
  images: null  # the series: .npy, .cfl, NIfTI, or FILE[:VARIABLE] of a .mat, .npz or HDF5 file
  fields: null  # its displacement fields; null takes those that lie with the images, if any

stage:
  external:
    _target_: mocoexp.stages.outside.external.ExternalStage
    images: ${method.images}
    fields: ${method.fields}
