# Breathing and a heartbeat, in frames short enough to resolve it.
defaults:
  - phantom
  - _self_

duration_s: 12  # length of the scan, s
tr_s: 0.005  # s from one readout to the next
frame_s: 0.1  # length of a frame, s
irregularity: 0.3  # nearly even breaths
bulk_moves: 0  # the body stays in place
heartbeat: true  # the heart beats
