_target_: mocoexp.data.reading.read_scan
path: ???  # the raw file or folder
frames: null  # number of time frames; give this or frame_s
frame_s: null  # length of a frame, s
holdout: 0.0  # share of readouts kept out of every fit and used to score it
matrix: null  # voxels along each image axis; given, it turns the automatic field of view off
tr_s: null  # time from one readout to the next, s
voxel_mm: null  # voxel size, mm: one number, or one for each axis
