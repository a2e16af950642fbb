# @package _global_
# Quality against the number of unrolls; each job trains its own network.
defaults:
  - mbdl_still
  - _self_

hydra:
  mode: MULTIRUN  # a sweep
  sweeper:
    params:
      network.unrolls: 0,1,3,5,9  # 0 is the network alone
