_target_: mocoexp.stages.learned.scan_lists.phantom_lists  # train on simulated bodies, one for each seed
train_seeds: [1001, 1002, 1003, 1004, 1005, 1006, 1007, 1008]  # the bodies that examples are drawn from
validation_seeds: [2001]  # scored after each epoch; the best epoch is kept
test_seeds: [3001, 3002]  # scored once, at the end
phantom:  # for all of them; any other key of conf/dataset/phantom.yaml can be added with +
  matrix: ${oc.select:dataset.matrix,null}  # voxels along each axis
  readout: ${oc.select:dataset.readout,centre_out}  # centre_out or diameter
  coils: ${oc.select:dataset.coils,4}  # receive coils
  breathing_mm: ${oc.select:dataset.breathing_mm,18.0}  # descent of the diaphragm, mm
  duration_s: 30  # length of each scan, s
  noise: ${oc.select:dataset.noise,0.02}  # standard deviation in a fully sampled Cartesian image
  weighting: ute  # tissue contrast: ute, bright_blood or dark_blood
