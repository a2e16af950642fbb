"""Time reading an ISMRMRD file with mocoexp, and with the ismrmrd package.

    python benchmarks/ismrmrd_reading.py [--records 100000] [--package-records 2000]

The package takes minutes for the whole file, so by default it reads an evenly spaced part, and
its time is scaled up. Both must return the same samples.
"""

import argparse
import tempfile
import time
from pathlib import Path

import h5py
import ismrmrd
import numpy as np

from mocoexp.data.readers.common.signal import slabs
from mocoexp.data.reading import read_scan

SLAB = 5000


def write_file(path: Path, n_records: int, n_coils: int, n_samples: int) -> None:
    """Random spokes, in the package's own record type and its chunks of one record."""
    rng = np.random.default_rng(0)
    dtype = ismrmrd.hdf5.acquisition_dtype
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset(
            "dataset/data", (n_records,), dtype, chunks=(1,), maxshape=(None,)
        )
        for start in range(0, n_records, SLAB):
            records = np.zeros(min(SLAB, n_records - start), dtype)
            head = records["head"]
            head["active_channels"], head["number_of_samples"] = n_coils, n_samples
            head["trajectory_dimensions"] = 3
            for record in records:
                direction = rng.normal(size=3)
                spoke = np.outer(np.arange(n_samples) / 2, direction / np.linalg.norm(direction))
                record["traj"] = spoke.astype(np.float32).ravel()
                record["data"] = rng.standard_normal(2 * n_coils * n_samples, np.float32)
            dataset[start : start + len(records)] = records


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=100_000)
    parser.add_argument("--package-records", type=int, default=2000)
    parser.add_argument("--coils", type=int, default=4)
    parser.add_argument("--samples", type=int, default=128)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "scan.h5"
        write_file(path, given.records, given.coils, given.samples)

        start = time.process_time()
        scan = read_scan(path)
        opening = time.process_time() - start
        for span in slabs(scan.kspace):
            scan.kspace.read(*span)
        ours = time.process_time() - start

        chosen = range(0, given.records, max(1, given.records // given.package_records))
        start = time.process_time()
        with ismrmrd.Dataset(path, create_if_needed=False, mode="r") as dataset:
            records = [dataset.read_acquisition(index) for index in chosen]
        theirs = (time.process_time() - start) * given.records / len(chosen)

        for index, record in list(zip(chosen, records, strict=True))[::20]:
            np.testing.assert_array_equal(scan.kspace.read(index, index + 1)[:, 0], record.data)
            np.testing.assert_array_equal(scan.trajectory[index], record.traj)
    print(f"{given.records:,} records of {given.coils} coils × {given.samples} samples, CPU time")
    print(f"mocoexp  {ours:7.1f} s, of which {opening:.1f} s to open and check")
    print(f"ismrmrd  {theirs:7.1f} s, scaled from {len(chosen):,} records")
    print(f"On those records, in CPU time and so scaled, the ratio is {theirs / ours:.1f}.")


if __name__ == "__main__":
    main()
