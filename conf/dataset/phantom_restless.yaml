# Uneven breaths and a patient who keeps shifting.
defaults:
  - phantom
  - _self_

irregularity: 1.3  # depth varies from 0.5 to 1.9 times
bulk_moves: 4  # sudden shifts and rotations of the whole body
