"""Peak memory of one training step, block-wise and with plain back-propagation.

    python benchmarks/blockwise_memory.py [--size 128 --width 32 --patches 4 --consistency gradient]
    python benchmarks/blockwise_memory.py --size 256 --only blockwise

The network has five unrolls, and the scan is 3D radial. Each way runs in a process of its own,
whose resident memory is given with and without what the imported libraries take. Equal losses and
gradient norms show that both did the same step.
"""

import argparse
import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

import torch
from measuring import clock, describe_clock, series_maps, spokes

from mocoexp.models.unrolled import UnrolledNetwork
from mocoexp.operators.patches import automatic_grid
from mocoexp.operators.sense.plan import SensePlan
from mocoexp.operators.solvers import inner

WAYS = ("plain", "blockwise")


def peak_gb() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def one_step(options: argparse.Namespace, way: str) -> tuple[float, ...]:
    matrix, libraries = (options.size,) * 3, peak_gb()
    generator = torch.Generator().manual_seed(0)
    points = torch.from_numpy(spokes(matrix, options.readouts, options.size)).reshape(1, -1, 3)
    sense = SensePlan(series_maps(options.coils, 8), matrix)(points.float())
    normal = sense.normal((points.square().sum(-1) / options.readouts).clamp(max=1))
    network = UnrolledNetwork(
        n_axes=3,
        unrolls=5,
        width=options.width,
        consistency=options.consistency,
        iterations=5,
        start_iterations=0,
    )
    network.randomise(generator)
    torch.nn.init.normal_(network.spatial.kernels[-1], std=0.01, generator=generator)
    optimiser = torch.optim.Adam(network.parameters())
    target = torch.randn(1, *matrix, dtype=torch.complex64, generator=generator)
    right_side = normal(target)
    grid = None
    if way == "blockwise":
        grid = (options.patches,) * 3 if options.patches else automatic_grid(matrix) or (2, 2, 2)

    start = clock()
    error = network(normal, right_side, grid=grid) - target
    loss = inner(error, error).sum() / error.numel()
    loss.backward()
    optimiser.step()
    norm = torch.cat([parameter.grad.flatten() for parameter in network.parameters()]).norm()
    return libraries, peak_gb(), clock() - start, float(loss.detach()), float(norm)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in {"size": 128, "width": 32, "coils": 8, "readouts": 500}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--consistency", choices=("gradient", "cg"), default="gradient")
    parser.add_argument("--patches", type=int, help="along each axis; by default as in training")
    parser.add_argument("--only", choices=WAYS)
    options = parser.parse_args()
    print(f"{options.size}³, width {options.width}, {options.consistency}; {describe_clock()}")
    print(
        f"{'':10}{'process, GB':>12}{'its own, GB':>12}{'seconds':>9}{'loss':>11}{'gradient':>11}"
    )
    peaks = []
    for way in [options.only] if options.only else WAYS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            libraries, peak, seconds, loss, norm = pool.submit(one_step, options, way).result()
        peaks.append((peak, peak - libraries))
        row = f"{peak:12.2f}{peak - libraries:12.2f}{seconds:9.1f}{loss:11.6f}{norm:11.6f}"
        print(f"{way:10}{row}", flush=True)
    if len(peaks) == 2:
        whole, own = (a / b for a, b in zip(*peaks, strict=True))
        print(
            f"At {options.size}³ and width {options.width}, on the CPU, patches need {whole:.1f} "
            f"times less memory, or {own:.1f} times without the imported libraries."
        )


if __name__ == "__main__":
    main()
