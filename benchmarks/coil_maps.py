"""Our JSENSE beside SigPy's, each with its defaults, on a case small enough for SigPy.

    python benchmarks/coil_maps.py [--size 32 --coils 4 --readouts 2000]

The error is the share of the true maps, weighted by the image, that no common factor times the
estimate explains.
"""

import argparse

import numpy as np
import sigpy.mri
import torch
from measuring import best_of, describe_clock, spokes, true_maps

from mocoexp.operators.sense.coil_maps import CoilMaps
from mocoexp.operators.sense.map_fitting import map_error
from mocoexp.operators.sense.plan import SensePlan
from mocoexp.prepare.jsense import jsense

CALIBRATION_WIDTH = 24


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=32)
    parser.add_argument("--coils", type=int, default=4)
    parser.add_argument("--readouts", type=int, default=2000)
    options = parser.parse_args()
    matrix = (options.size,) * 3
    torch.manual_seed(0)
    image = torch.from_numpy(sigpy.shepp_logan(matrix, np.complex64))
    maps = true_maps(matrix, options.coils)
    points = torch.from_numpy(spokes(matrix, options.readouts, options.size)).flatten(0, 1)
    points = points[(points.abs() < CALIBRATION_WIDTH / 2).all(1)]
    (kspace,) = SensePlan(CoilMaps.from_dense(maps), matrix, "finufft")(points[None]).forward(
        image[None]
    )
    kspace += 0.01 * kspace.std() * torch.randn_like(kspace)
    weights = points.square().sum(1) + 0.02

    def theirs(**options: int) -> torch.Tensor:
        app = sigpy.mri.app.JsenseRecon(
            kspace.numpy(),
            coord=points.numpy(),
            weights=weights.numpy(),
            img_shape=matrix,
            show_pbar=False,
            **options,
        )
        return torch.from_numpy(app.run())

    theirs(max_iter=1, max_inner_iter=1, mps_ker_width=2)  # compiles its kernels
    own = best_of(2, lambda: jsense(kspace, points, weights, matrix).dense(matrix))
    peer = best_of(1, theirs)
    errors = [map_error(timed.result, maps, image.abs().square()) for timed in (own, peer)]
    print(
        f"At {options.size}³ with {options.coils} coils and {len(points)} samples "
        f"({describe_clock()}; SigPy on one thread), SigPy takes {peer.seconds / own.seconds:.1f} "
        f"times as long as ours: {peer.seconds:.2f} against {own.seconds:.2f} s. "
        f"Its error is {errors[1]:.2%}, and ours {errors[0]:.2%}."
    )


if __name__ == "__main__":
    main()
