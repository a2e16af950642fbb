# @package _global_
# MoCo-MSLR's defaults, then each departure from the paper set back on its own.
dataset:
  holdout: 0.1  # share of readouts kept out of the fits, to score them
hydra:
  mode: MULTIRUN  # one job for each entry
search:
  # experiment=published sets them all back at once.
  combinations:
    - method=moco_mslr
    - method=moco_mslr stage.forward_fields.update_template=false
    - method=moco_mslr stage.forward_fields.intensity.rank=0
    - method=moco_mslr stage.forward_fields.motion.rigid=false
    - method=moco_mslr stage.forward_fields.motion.rank=0
    - method=moco_mslr stage.forward_fields.motion.shared=false
    - method=moco_mslr stage.forward_fields.weight_power=1
    - method=moco_mslr stage.forward_fields.folding_weight=0
    - method=moco_mslr stage.forward_fields.smoothing=0 stage.refine_fields.smoothing=0
    - method=moco_mslr stage.forward_fields.order=1 stage.images.order=1
    - method=moco_mslr stage.refine_fields.steps_per_frame=1
    - method=moco_mslr stage.images.learnt_inverse=true
    - method=moco_mslr stage.images.taper_edges=true
    - method=moco_mslr stage.images.start=gridded stage.images.epochs=60 stage.images.optimiser._target_=mocoexp.stages.common.block_descent.BlockDescent
