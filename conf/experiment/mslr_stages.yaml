# @package _global_
# MoCo-MSLR whole, then with each stage left out.
dataset:
  holdout: 0.1  # share of readouts kept out of the fits, to score them
hydra:
  mode: MULTIRUN  # one job for each entry
search:
  # The stages after forward_fields need its fields, so they go with it.
  combinations:
    - method=moco_mslr
    - method=moco_mslr stage.template.enabled=false
    - method=moco_mslr stage.forward_fields.enabled=false stage.upsample_fields.enabled=false stage.refine_fields.enabled=false
    - method=moco_mslr stage.upsample_fields.enabled=false
    - method=moco_mslr stage.refine_fields.enabled=false
    - method=moco_mslr stage.images.enabled=false
