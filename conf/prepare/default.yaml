whiten: true  # decorrelate the coils when the file has a noise scan
max_coils: 20  # more coils than this are compressed to it by PCA
auto_fov: true  # fit the field of view to the body, unless the matrix is given
fov_threshold: 0.04  # share of bright tissue's level that counts as body
supplied_weights: true  # use the file's density weights; false computes them
supplied_maps: true  # use the file's coil maps; false estimates them by JSENSE
calibration_width: 24  # centre of k-space that JSENSE fits, in cycles per field of view
jsense_options: {}  # further arguments of mocoexp.prepare.jsense.jsense
backend: auto  # SENSE operator; auto chooses by cost and by the fit of the maps
memory_gb: 1.0  # k-space up to this size stays in memory, in GB; more is streamed from disk
