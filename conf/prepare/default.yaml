whiten: true  # decorrelate the coils when the file has a noise scan
max_coils: 20  # more coils than this are compressed to it by PCA
auto_fov: true  # fit the field of view to the body, unless the matrix is given
fov_threshold: 0.04  # fraction of bright tissue's level that counts as body
supplied_weights: true  # use the file's density weights; false computes them
supplied_maps: true  # use the file's coil maps; false estimates them by JSENSE
calibration_width: 24  # centre of k-space that JSENSE fits, in cycles per field of view
jsense_options: {}  # further arguments of mocoexp.prepare.jsense.jsense
backend: auto  # SENSE operator; auto chooses by cost and by the fit of the maps
memory_gb: 1.0  # k-space up to this size stays in memory, in GB; more is streamed from disk
calibrate: true  # find and undo the scanner's errors from the scan itself; false turns all of `correct` off
correct:  # each is applied only when the data show it
  delays: true  # gradient delays, one for each axis
  eddy_phase: true  # a phase that follows the readout's direction
  phase_drift: true  # a phase that drifts slowly in time
  transient: true  # the bright start before the steady state
  spikes: true  # sparks in single samples, which are left out
  outside: true  # signal from outside the field of view, such as the arms'
  noise: true  # whitening, where there is no noise scan
  maps: true  # coil maps that leave a dark spot are estimated again
delays: null  # gradient delays that you have measured, in samples: one number or one for each axis; positive is late
half: null  # 0 or 1 fits that half of the readouts alone, for error bars
