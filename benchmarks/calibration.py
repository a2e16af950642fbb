"""What calibration adds to preparation as the matrix grows, on a still phantom with every flaw."""

from __future__ import annotations

import argparse
import tempfile
import time

from mocoexp import Scan
from mocoexp.data.phantom.simulate import make_phantom
from mocoexp.prepare.preparation import prepare

FLAWS = {
    "delay": 0.7,
    "eddy_rad": 0.3,
    "transient": 1.5,
    "spikes": 0.005,
    "arms": 4.0,
    "noise_correlation": 0.5,
}


def cpu_seconds(scan: Scan, calibrate: bool) -> float:
    with tempfile.TemporaryDirectory() as folder:
        start = time.process_time()
        prepare(scan, folder, calibrate=calibrate)
        return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[32, 64, 128])
    parser.add_argument("--axes", type=int, choices=(2, 3), default=3)
    options = parser.parse_args()
    keys = {"frames": 20, "breathing_mm": 0, "readout": "diameter", "flaws": FLAWS}
    cpu_seconds(make_phantom([16] * options.axes, **keys), calibrate=True)  # loads the kernels
    for size in options.sizes:
        scan = make_phantom([size] * options.axes, **keys)
        plain, calibrated = (cpu_seconds(scan, calibrate) for calibrate in (False, True))
        print(
            f"side {size}, k-space {scan.kspace.shape}: {plain:.1f} CPU s without calibration, "
            f"and {calibrated:.1f} with it",
            flush=True,
        )


if __name__ == "__main__":
    main()
