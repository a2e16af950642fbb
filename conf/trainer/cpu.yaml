# One process on the CPU, with OMP_NUM_THREADS threads. Added keys go to Lightning's Trainer.
accelerator: cpu  # cpu or cuda
devices: 1  # processes on each machine; more than one share a stage's frames
