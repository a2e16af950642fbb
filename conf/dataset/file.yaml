_target_: mocoexp.data.reading.read_scan
path: ???  # the raw file or folder; or a cohort, as a glob or a CSV file with a row for each scan
frames: null  # number of time frames; give this or frame_s
frame_s: null  # length of a frame, s
holdout: 0.0  # share of readouts kept out of every fit and used to score it
matrix: null  # voxels along each image axis; given, it turns the automatic field of view off
tr_s: null  # time from one readout to the next, s
voxel_mm: null  # voxel size, mm: one number, or one for each axis
# Arrays: a variable, a file or FILE:VARIABLE. null looks for the usual names; false leaves it out.
kspace: null  # the samples; for ISMRMRD, the group
trajectory: null  # their positions in k-space; or a Pulseq .seq file, or a name: golden_angle, cartesian
weights: null  # density weights; computed when there are none
maps: null  # coil sensitivities; estimated when there are none
noise: null  # noise samples to whiten with; or the raw file or ISMRMRD group of a noise scan
truth: null  # true images, used only to score the result
belt: null  # a breathing trace, which may also be a CSV file
belt_hz: null  # its sampling rate, Hz; null takes its time column, or one value a readout
belt_start_s: null  # its time at the first readout, s
belt_column: null  # its column, by name or by number from 0
# Each of these overrides something that `mocoexp inspect` says it inferred.
axes: null  # the names of k-space's axes, such as [samples,readouts,partitions,coils]
samples: null  # samples a readout, for arrays saved flat
components: null  # the trajectory component of each image axis, from 0, such as [2,1,0]
units: null  # grid, half (±0.5), one (±1), radians (±π), per_m, per_cm, per_mm or radians_per_m
weights_are: null  # full; root, for their square root; or density, for one over them
encode: null  # which echo or flow encoding, from 0; or all, if that counter numbers time
slice: null  # which slice of a multi-slice scan, from 0; or all, if that counter numbers time
measurement: null  # which measurement of a Siemens file, from 0; null takes the last
partitions: null  # of a stack that has no counter or axis for them, and plays all for each spoke
conjugate: null  # true if the file has the opposite sign in the exponent, and the image is mirrored
shift_mm: null  # where the body lies along each image axis, mm; it is moved to the centre
