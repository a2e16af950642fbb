# Lungs that dim as they fill, with a part that does not fill: the test of ventilation maps.
defaults:
  - phantom
  - _self_

ventilated: true  # each part of the lungs dims by as much as it expands
defect_mm: 60.0  # diameter of the part of the right lung that keeps its volume, mm
bulk_moves: 0  # the body stays in place
