# Each method gets the same number of trials on every scan: its defaults, then points spread evenly
# through its ranges. docs/comparing.md explains how the report picks and judges them.
kind: fair  # grid, optuna or fair
n_trials: 8  # for each method on each scan, the defaults included
bodies: [201, 202, 203, 204, 205]  # a phantom's dataset.seed, unless it is given; no default was tuned on these
ranges:  # written as for search=optuna; a weight's range is centred near its default
  gridding: []  # nothing to tune
  external: []  # it was tuned elsewhere
  bart_pics:
    - regulariser.image.weight=tag(log,interval(1e-4,0.1))
  cg_sense:
    - regulariser.image.weight=tag(log,interval(0.005,5))
  l1_wavelet:
    - regulariser.image.weight=tag(log,interval(3e-4,0.3))
  soft_gating:
    - regulariser.image.weight=tag(log,interval(3e-4,0.3))
    - stage.states.soft_decay=tag(log,interval(0.1,10))
  xd_grasp:
    - regulariser.temporal.weight=tag(log,interval(2e-4,0.08))
    - regulariser.image.weight=tag(log,interval(8e-5,0.03))
    - stage.navigator.bins=3,4,5,6,8
  low_rank:
    - regulariser.image.weight=tag(log,interval(6e-5,0.024))
    - stage.navigator.bins=3,4,5,6,8
  register_average:
    - regulariser.temporal.weight=tag(log,interval(1e-4,0.04))
    - regulariser.image.weight=tag(log,interval(4e-5,0.016))
    - stage.navigator.bins=3,4,5,6,8
  imoco:
    - regulariser.image.weight=tag(log,interval(1e-4,0.04))
    - stage.navigator.bins=3,4,5,6,8
  mocolor:
    - regulariser.image.weight=tag(log,interval(1e-4,0.04))
    - stage.navigator.bins=3,4,5,6,8
  imoco_resolved:
    - regulariser.image.weight=tag(log,interval(1e-4,0.04))
    - regulariser.field.weight=tag(log,interval(0.005,2))
  extreme_mri:
    - regulariser.image.weight=tag(log,interval(1e-11,1e-6))
    - stage.images.block_shares=[0.0625,0.125,0.25],[0.125,0.25,0.5],[0.25,0.5],[0.25,0.5,1.0],[0.5,1.0]
    - stage.images.optimiser.smoothness=tag(log,interval(0.1,300))
  moco_mslr:
    - regulariser.field.weight=tag(log,interval(0.005,2))
    - regulariser.image.weight=tag(log,interval(1e-11,1e-6))
  moco_joint:
    - regulariser.image.weight=tag(log,interval(0.015,6))
    - regulariser.field.weight=tag(log,interval(0.00125,0.5))
  moco_storm:
    - regulariser.image.weight=tag(log,interval(0.005,2))
    - regulariser.temporal.weight=tag(log,interval(1e-4,0.04))
  mbdl_supervised: &learned
    - stage.training.optimiser.lr=tag(log,interval(5e-4,0.05))
    - stage.navigator.bins=4,6,8,10
  mbdl_spatial: *learned  # the same
  mbdl_dynamic: *learned  # the same
  mbdl_moco: *learned  # the same
