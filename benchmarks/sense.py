"""One frame's forward and adjoint SENSE, beside SigPy, finufft, ducc0 and a bare FFT pair.

    python benchmarks/sense.py [--size 256 --coils 20 --readouts 150 --samples 400]

All get the same maps and the same image, which is white noise inside a ball. Our time includes
locating the samples; the peers' plans and dense maps are made off the clock. The error is against
the exact sum, for 64 samples of one coil. ducc0 is compared only if it is installed.
SigPy uses one thread, so set OMP_NUM_THREADS=1 to compare at equal threads.
"""

import argparse
import math
from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
import torch
from measuring import best_of, describe_clock, series_maps, spokes

from mocoexp.operators.grids import positions
from mocoexp.operators.sense.plan import SensePlan

Transform = Callable[[np.ndarray], np.ndarray]
FINUFFT_TOLERANCE, DUCC_TOLERANCE = 1e-2, 0.15  # with these they err about as much as we do


def sigpy_pair(points: np.ndarray, matrix: tuple[int, ...]) -> tuple[Transform, Transform]:
    import sigpy

    sigpy.nufft_adjoint(sigpy.nufft(np.ones((4, 4, 4), np.complex64), points), points, (4, 4, 4))
    return lambda x: sigpy.nufft(x, points), lambda y: sigpy.nufft_adjoint(y, points, matrix)


def finufft_pair(points: np.ndarray, matrix: tuple[int, ...]) -> tuple[Transform, Transform]:
    import finufft

    options = {"upsampfac": 1.25, "nthreads": torch.get_num_threads(), "fftw": 0}  # FFTW_MEASURE
    plan = finufft.Plan(2, matrix, eps=FINUFFT_TOLERANCE, dtype="complex64", **options)
    plan.setpts(*np.ascontiguousarray(2 * np.pi * points.T / matrix[0]))
    scale = np.float32(math.prod(matrix) ** -0.5)
    return lambda x: plan.execute(x) * scale, lambda y: plan.execute_adjoint(y * scale)


def ducc_pair(points: np.ndarray, matrix: tuple[int, ...]) -> tuple[Transform, Transform]:
    import ducc0

    plan = ducc0.nufft.plan(
        nu2u=False,
        coord=points,
        grid_shape=matrix,
        epsilon=DUCC_TOLERANCE,
        nthreads=torch.get_num_threads(),
        periodicity=float(matrix[0]),
    )
    scale = np.float32(math.prod(matrix) ** -0.5)
    return (
        lambda x: plan.u2nu(forward=True, grid=x) * scale,
        lambda y: plan.nu2u(forward=False, points=y * scale),
    )


PEERS = {"sigpy": sigpy_pair, "finufft": finufft_pair, "ducc0": ducc_pair}


def time_peer(
    name: str, plan: SensePlan, image: np.ndarray, points: np.ndarray, n_timed: int, repeats: int
) -> tuple[float, np.ndarray]:
    """Seconds for all coils, from those of the first n_timed; and the first coil's samples."""
    forward, adjoint = PEERS[name](points, plan.matrix)
    normaliser, total = plan.maps.normaliser(plan.matrix), np.zeros_like(image)
    timings = []
    for coil in range(n_timed):
        (sensitivity,) = plan.maps.unnormalised(plan.matrix, slice(coil, coil + 1)) * normaliser

        def there_and_back(sensitivity: np.ndarray = sensitivity.numpy()) -> np.ndarray:  # noqa: B008
            samples = forward(image * sensitivity)
            np.add(total, adjoint(samples) * sensitivity.conj(), out=total)
            return samples

        timings.append(best_of(repeats, there_and_back))
    return np.mean([timing.seconds for timing in timings]) * plan.maps.n_coils, timings[0].result


def exact_sum(image: torch.Tensor, points: torch.Tensor) -> np.ndarray:
    x = positions(image.shape[:1])[0].double()
    first, second, third = torch.exp(-2j * math.pi * points.T[..., None] * x).cfloat()
    summed = torch.einsum("abm,ma,mb->m", image @ third.T, first, second)
    return summed.numpy() / math.sqrt(image.numel())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in dict(size=256, coils=20, readouts=150, samples=400, terms=12).items():  # noqa: C408
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--peer-coils", type=int, help="time the peers on so many coils, and scale")
    options = parser.parse_args()
    matrix, repeats = (options.size,) * 3, 3 if options.size > 128 else 9
    torch.manual_seed(0)
    image = torch.randn(matrix, dtype=torch.complex64) * (positions(matrix).square().sum(0) < 0.2)
    points = spokes(matrix, options.readouts, options.samples).reshape(-1, 3)
    plan = SensePlan(series_maps(options.coils, options.terms), matrix)

    def ours() -> np.ndarray:
        sense = plan(torch.from_numpy(points)[None])
        kspace = sense.forward(image[None])
        sense.adjoint(kspace)
        return kspace[0, 0].numpy()

    own = best_of(repeats + 1, ours)
    checked = np.random.default_rng(0).choice(len(points), 64)
    first_map = plan.maps.unnormalised(matrix, slice(1))[0] * plan.maps.normaliser(matrix)
    exact = exact_sum(image * first_map, torch.from_numpy(points[checked]))

    n_timed = min(options.peer_coils or options.coils, options.coils)
    case = f"at {options.size}³ with {options.coils} coils and {len(points)} samples"

    def error_of(samples: np.ndarray) -> float:
        return np.linalg.norm(samples[checked] - exact) / np.linalg.norm(exact)

    def report(name: str, seconds: float, samples: np.ndarray) -> None:
        conditions = [case, describe_clock()]
        if name == "sigpy" and torch.get_num_threads() > 1:
            conditions.append("but SigPy uses one thread")
        if n_timed < options.coils:
            conditions.append(f"its time scaled up from {n_timed} coil(s)")
        print(
            f"{name} takes {seconds / own.seconds:.1f} times as long as ours "
            f"({'; '.join(conditions)}): {seconds:.4f} s, error {error_of(samples):.2%}."
        )

    print(
        f"Ours, {plan.choose(len(points))[0]}, takes {own.seconds:.4f} s "
        f"({case}; {describe_clock()}), error {error_of(own.result):.2%}."
    )
    for name in filter(find_spec, options.peers):
        report(name, *time_peer(name, plan, image.numpy(), points, n_timed, repeats // 3))
    grid = torch.randn(plan.grid.shape, dtype=torch.complex64)
    bare = best_of(repeats - 1, lambda: torch.fft.ifftn(torch.fft.fftn(grid), norm="forward"))
    print(
        f"A bare torch FFT pair takes {bare.seconds / own.seconds:.1f} times as long as ours "
        f"(one grid of {plan.grid.shape[0]}³; {describe_clock()})."
    )


if __name__ == "__main__":
    main()
