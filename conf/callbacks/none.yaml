# No Lightning callbacks beyond the built-in progress, curves, snapshots and checkpoints.
{}
