# Several processes share each stage's frames. Under srun or torchrun their tasks are used instead.
accelerator: auto  # cpu, cuda, or auto for cuda where there is one
devices: 2  # processes on this machine; with cuda, one GPU each
