_target_: mocoexp.stages.learned.scan_lists.file_lists  # train on raw files or folders
train_paths: []  # the scans that examples are drawn from
validation_paths: []  # scored after each epoch; the best epoch is kept
test_paths: []  # scored once, at the end
reader:  # for all of them; any other key of conf/dataset/file.yaml can be added with +
  matrix: null  # voxels along each image axis; null takes each file's own
  tr_s: null  # time from one readout to the next, s
  voxel_mm: null  # voxel size, mm
