# Even breaths and nothing else: the case that binned methods are made for.
defaults:
  - phantom
  - _self_

irregularity: 0.0  # every breath is the same
bulk_moves: 0  # the body stays in place
