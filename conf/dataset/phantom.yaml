# A simulated scan of a breathing thorax, with known images and motion.
_target_: mocoexp.data.phantom.simulate.make_phantom
matrix: [48, 36, 40]  # voxels: head to foot, front to back, right to left; two sizes give a coronal slice
voxel_mm: null  # mm, one size or one per axis; null makes the first axis 336 mm long
duration_s: 30  # length of the scan, s
tr_s: null  # s from one readout to the next; null keeps the undersampling alike at any matrix
frames: null  # time frames to divide the scan into; give this or frame_s
frame_s: null  # length of a frame, s; with neither, 0.5
holdout: 0.0  # fraction of readouts kept out of every fit and used to score it
coils: 4  # receive coils
readout: centre_out  # centre_out, diameter, stack_of_stars, spiral or cartesian; in 3D the last three are stacks
noise: 0.02  # standard deviation in a fully sampled Cartesian image, where liver is about 0.75
seed: 0  # picks the body, its breaths and moves, the coils and the noise
breathing_mm: 18.0  # descent of the right diaphragm in an ordinary breath, mm
irregularity: 1.0  # 0 repeats one breath; 1 varies depth from 0.6 to 1.6 times, and length and baseline
ventilated: false  # each part of the lungs dims by as much as it expands, and the truth records that
defect_mm: 0.0  # diameter of a part of the right lung that does not fill, mm; needs `ventilated`
bulk_moves: 1  # sudden shifts and rotations of the whole body
heartbeat: false  # the heart beats, at 60 to 81 a minute
uptake: false  # a contrast bolus passes through heart, lungs and abdomen
lesions_mm: []  # diameters of up to three liver lesions that show while the bolus passes, mm; needs `uptake`
belt: false  # the scan has the trace of a breathing belt
ecg: false  # the scan has the time since the last heart trigger
weighting: ute  # tissue contrast: ute, bright_blood or dark_blood
step_s: null  # s for which the body holds still; null is 0.14, or 0.04 with a heartbeat
flaws:  # what a real scanner adds; the reconstruction is told none of it
  delay: 0.0  # by which the gradients lag, in samples; one number, or one for each axis
  eddy_rad: 0.0  # the largest phase that a readout gets from its direction
  drift_rad: 0.0  # phase that all signal gains from the start of the scan to its end
  transient: 0.0  # extra signal at the start, as a fraction of the steady state; it decays in 0.6 s
  spikes: 0.0  # fraction of readouts with a spark in one sample
  arms: 0.0  # signal of two arms outside the field of view, where liver is about 0.75
  noise_correlation: 0.0  # between neighbouring coils, whose noise levels then differ as much
  phase_cycles: 0.0  # how often a poor shim winds the body's phase across the field of view
