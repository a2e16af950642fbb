# Curves, snapshots and metrics go to the run's folder, as with every tracker, and nowhere else.
_target_: mocoexp.tracking.base.Tracker
