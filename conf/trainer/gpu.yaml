# One process on the first visible GPU; CUDA_VISIBLE_DEVICES chooses it.
accelerator: cuda  # cpu or cuda
devices: 1  # processes on each machine; more than one share a stage's frames
