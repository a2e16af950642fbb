"""A user's own dataset, whose key does not look like a file."""

import numpy as np

import mocoexp


def subject(name):
    kspace, trajectory = (np.load(f"{name}/{part}.npy", "r") for part in ("ksp", "coord"))
    return mocoexp.Scan(mocoexp.ArrayReadouts(kspace), np.array(trajectory), (32, 28), True)
