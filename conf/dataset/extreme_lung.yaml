# The cystic fibrosis UTE scan that Ong et al. published with Extreme MRI. Download ksp.npy,
# coord.npy and dcf.npy from https://zenodo.org/record/3672170 into one folder.
# The files hold no timing or geometry: these figures are those of the MoCo-MSLR paper.
defaults:
  - file
  - _self_

path: data/lung  # the folder that holds the three files
frames: 500  # of 151 readouts, about half a second each
tr_s: 0.00348  # time from one readout to the next, s
voxel_mm: 1.25  # voxel size, mm
units: grid  # cycles per field of view
weights_are: full  # not their square root
