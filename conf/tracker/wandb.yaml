# Weights & Biases. Online, it uploads the config, curves, metrics and pictures of the scan.
_target_: mocoexp.tracking.wandb.WandbTracker
project: ${oc.env:WANDB_PROJECT,mocoexp}  # W&B project
entity: null  # W&B user or team; null is the account's default
mode: null  # online, or offline to write to the run's folder only; null follows WANDB_MODE, else online
group: null  # W&B group; null is the name of the sweep's folder
tags: []  # labels for the run
pictures: true  # false keeps snapshots and movies of the scan out of W&B
