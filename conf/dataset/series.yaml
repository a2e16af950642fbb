# A simulated scan of your own images over time: real anatomy and motion, with a known truth.
_target_: mocoexp.data.series.simulate.scan_series
path: ???  # a .nii, .nii.gz or .npy file, a DICOM file, or a folder of DICOM files
time_axis: 0  # of a NumPy array
interval_s: null  # time from one image to the next, s; null takes the file's
image_mm: null  # the images' voxel size, mm: one number, or one for each axis; null takes the file's
background: null  # the value that gives no signal; null is 0, or -1000 for CT
margin: 0.05  # empty space added on every side, as a share of the images' size
duration_s: null  # length of the scan, s; null plays the series once
repeat: mirror  # for a longer scan: mirror plays it back and forth; loop suits one whole cycle
blend: false  # true fades from each image to the next; false holds each for its interval
matrix: null  # of the reconstruction; null is two thirds of the images with their margin
tr_s: null  # s from one readout to the next; null keeps the undersampling alike at any matrix
frames: null  # time frames to divide the scan into; give this or frame_s
frame_s: null  # length of a frame, s; with neither, 0.5
holdout: 0.0  # share of readouts kept out of every fit and used to score it
coils: 4  # receive coils
readout: diameter  # centre_out, diameter, stack_of_stars, spiral or cartesian; in 3D the last three are stacks
noise: 0.02  # standard deviation in a fully sampled Cartesian image, where bright tissue is 1
seed: 0  # picks the coils, the flaws' details and the noise
flaws:  # what a real scanner adds; the reconstruction is told none of it
  delay: 0.0  # by which the gradients lag, in samples; one number, or one for each axis
  eddy_rad: 0.0  # the largest phase that a readout gets from its direction
  drift_rad: 0.0  # phase that all signal gains from the start of the scan to its end
  transient: 0.0  # extra signal at the start, as a share of the steady state; it decays in 0.6 s
  spikes: 0.0  # share of readouts with a spark in one sample
  arms: 0.0  # signal of two arms outside the field of view, where bright tissue is 1
  noise_correlation: 0.0  # between neighbouring coils, whose noise levels then differ as much
  phase_cycles: 0.0  # how often a poor shim winds the body's phase across the field of view
