# @package _global_
# MoCo-SToRM's simulation, on our phantom: regular breathing with more and more bulk moves.
# It runs on a slice; add dataset=phantom for a volume.
defaults:
  - override /dataset: phantom_2d

dataset:
  duration_s: 60  # length of the scan, s; ten moves leave about one breath in each pose
  irregularity: 0.0  # every breath is alike, as in the paper
  noise: 0.005  # the paper's 0.5%, taken as a share of unit signal

hydra:
  mode: MULTIRUN  # no -m is needed
  sweeper:
    params:
      method: moco_storm,moco_mslr,moco_joint  # the methods compared
      dataset.bulk_moves: 0,2,4,10  # the paper's numbers of moves
