# Later entries win: a method sets its own values, and an experiment overrides the method.
defaults:
  - _self_
  - dataset: phantom
  - prepare: default
  - regulariser/image: factors
  - regulariser/field: tv
  - regulariser/temporal: differences
  - analysis: default
  - callbacks: none
  - trainer: cpu
  - tracker: local
  - search: grid
  - method: moco_mslr
  - optional published: null
  - experiment: null
  - override hydra/help: mocoexp
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0  # fixes the held-out readouts, starting values and the order of frames
effort: 1.0  # multiplies every stage's epochs; each gets at least one
export: []  # formats written when the run ends: frames, nifti, dicom, movie, kspace, extreme
cache_dir: ${user_cache:}  # where finished stages are kept for other runs; null turns reuse off
# The cache's size, GB, beyond which the entries unused for longest go; null for no limit.
cache_limit_gb: ${oc.decode:${oc.env:MOCOEXP_CACHE_GB,'50'}}
memory_limit_gb: null  # refuse a fit estimated to need more, GB; null is what the machine or job has

monitor:
  checkpoint_s: 10.0  # least time between checkpoints, s; 0 saves after every epoch
  snapshot_s: 30.0  # least time between snapshots, s; each stage also ends with one
  pictures: true  # false skips snapshots, curves.png and movie.gif

hydra:
  run:
    dir: outputs/${method.name}-${settings_digest:}  # equal settings find the same folder, and resume
  sweep:
    dir: outputs/sweep-${command_digest:}  # the same sweep finds the same folder
  output_subdir: null  # the run writes config.yaml itself, once the folder proves to be its own
