# XD-GRASP for registration, with regularisers of its own.
_target_: mocoexp.stages.states.StatesStage
regulariser:
  _target_: mocoexp.models.regularisers.wavelet.WaveletSparsity
  weight: 0.0012  # as a share of bright tissue
across_states:
  _target_: mocoexp.models.regularisers.smoothness.TotalVariation
  weight: 0.002  # as a share of bright tissue; more makes the motion look smaller
resolution: 0.67  # of the images, as a share of the output's
least_size: 128  # voxels along the longest side below which resolution does not go
weight_cap: 0.4  # density weights level off at this many cells of k-space; null for no cap
cycle_spinning: true  # shift the images at random under the wavelets
epochs: 7  # each takes steps_per_epoch steps
steps_per_epoch: 5  # gradient steps in an epoch
on_host: null  # true gives a GPU only the data term, to save its memory; null does so for large images
