# A contrast bolus during free breathing.
defaults:
  - phantom
  - _self_

irregularity: 0.5  # mildly uneven breaths
bulk_moves: 0  # the body stays in place
uptake: true  # the bolus passes through heart, lungs and abdomen
