# XD-GRASP at low resolution, for registration. It has its own regularisers.
defaults:
  - states
  - _self_

regulariser:
  _target_: mocoexp.models.regularisers.wavelet.WaveletSparsity
  weight: 0.005  # as a share of bright tissue
across_states:
  _target_: mocoexp.models.regularisers.smoothness.TotalVariation
  weight: 0.005  # as a share of bright tissue
resolution: 0.67  # as a share of the output's
epochs: 5  # each takes steps_per_epoch steps
