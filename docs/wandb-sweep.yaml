# A W&B sweep over λ and block sizes. Add your dataset's keys to `command`, then:
#   wandb sweep docs/wandb-sweep.yaml
#   wandb agent ENTITY/mocoexp/SWEEP_ID
project: mocoexp
method: bayes
run_cap: 20
metric:
  name: heldout_error
  goal: minimize
parameters:
  method:
    values: [moco_mslr, extreme_mri]
  regulariser.image.weight:
    distribution: log_uniform_values
    min: 1.0e-10
    max: 1.0e-5
  stage.images.blocks:
    values: ["[4,8,16]", "[8,16,32]", "[16,32]"]
command:
  - mocoexp
  - tracker=wandb
  - dataset.holdout=0.1
  - ${args_no_hyphens}
