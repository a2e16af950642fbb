# A `mocoexp.Scan` that was given to `mocoexp.reconstruct`, which keeps it in the run's folder.
_target_: mocoexp.data.saved_scan.open_scan
path: ???  # the folder that holds its scan.json
frames: null  # number of time frames; give this or frame_s
frame_s: null  # length of a frame, s
holdout: 0.0  # share of readouts kept out of every fit and used to score it
