# No motion at all: whatever a method finds, it invented.
defaults:
  - phantom
  - _self_

breathing_mm: 0.0  # no breathing, mm
bulk_moves: 0  # the body stays in place
