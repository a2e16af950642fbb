"""Small scans with exact k-space, and the many ways in which people save them."""

from dataclasses import dataclass, replace
from functools import cache

import h5py
import ismrmrd.hdf5
import numpy as np
from scipy.io import savemat

VOXEL_MM, TR_S = 5.0, 0.004
COMPOUND = np.dtype([("real", "f4"), ("imag", "f4")])


@dataclass(frozen=True)
class Sample:
    kspace: np.ndarray
    trajectory: np.ndarray
    weights: np.ndarray
    matrix: tuple[int, ...]

    @property
    def half(self):
        return self.trajectory / np.float32(self.matrix)


@cache
def sample(kind="radial", n_coils=3, n_readouts=None, n_samples=None):
    """Gaussian blobs of no symmetry, which each coil sees with other gains."""
    matrix = {"koosh": (24, 16, 20), "stars": (24, 24, 6)}.get(kind, (32, 32))
    n_readouts = n_readouts or {"koosh": 1501, "stars": 41 * 6, "spiral": 13}.get(kind, 59)
    n_samples = n_samples or {"koosh": 25, "stars": 48, "spiral": 200}.get(kind, 64)
    index = np.arange(n_readouts)[:, None]
    across = np.linspace(-0.5, 0.5, n_samples, endpoint=False)
    outwards = np.linspace(0, 0.5, n_samples)
    weights = np.maximum(np.abs(across), 0.25 / n_samples)
    if kind == "koosh":
        height = 2 * (index * 0.4656 % 1) - 1
        plane = np.sqrt(1 - height**2) * np.exp(2j * np.pi * 0.6823 * index)
        points = np.stack([height, plane.real, plane.imag], -1) * outwards[:, None]
        weights = outwards**2 + outwards[1] ** 2 / 12
    else:
        plane = across * np.exp(1.9416j * (index // 6 if kind == "stars" else index))
        if kind == "spiral":
            plane = outwards * np.exp(2j * np.pi * (5 * index / n_readouts + 5 * outwards))
            weights = np.maximum(outwards, outwards[1] / 4)
        kz = [np.broadcast_to((index % 6 - 3) / 6, plane.shape)] * (kind == "stars")
        points = np.stack([plane.real, plane.imag, *kz], -1)
    trajectory = (points * matrix).astype(np.float32)
    centres = np.array([[0, 0.02, 0], [0.2, 0.1, -0.15], [-0.12, 0.22, 0.1]])[:, : len(matrix)]
    squared = (trajectory.astype(float) ** 2).sum(-1, keepdims=True)
    blobs = np.exp(-2j * np.pi * trajectory @ centres.T - squared * [0.25, 0.03, 0.05]) * [6, 1, 1]
    rng = np.random.default_rng(0)
    gains = rng.uniform(0.6, 1, (n_coils, 3)) * np.exp(6j * rng.random((n_coils, 1)))
    kspace = np.einsum("rsb,cb->crs", blobs, gains).astype(np.complex64, order="C")
    weights = np.broadcast_to(weights, kspace.shape[1:]).astype(np.float32, order="C")
    return Sample(kspace, trajectory, weights, matrix)


def npy(folder, **arrays):
    for name, array in arrays.items():
        if array is not None:
            np.save(folder / f"{name}.npy", array)
    return folder


def usual(folder, scan, **changes):
    arrays = {"ksp": scan.kspace, "coord": scan.trajectory, "dcf": scan.weights}
    return npy(folder, **arrays | changes)


def npz(folder, save=np.savez, **arrays):
    save(folder / "scan.npz", **arrays)
    return folder / "scan.npz"


def mat5(folder, compress=False, **arrays):
    savemat(folder / "scan.mat", arrays, do_compression=compress)
    return folder / "scan.mat"


def compound(values, dtype=COMPOUND):
    pairs = np.empty(values.shape, dtype)
    pairs["real"], pairs["imag"] = values.real, values.imag
    return pairs


def mat73(folder, **arrays):
    path = folder / "scan.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            stored = (
                compound(array, [("real", "f8"), ("imag", "f8")])
                if np.iscomplexobj(array)
                else array
            )
            file.create_dataset(name, data=stored.T, compression="gzip", compression_opts=1)
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def hdf5(folder, **arrays):
    with h5py.File(folder / "scan.h5", "w") as file:
        file.update(arrays)
    return folder / "scan.h5"


def cfl(folder, **arrays):
    """Returns the first array's path, without a suffix, as BART names it."""
    for name, array in arrays.items():
        (folder / f"{name}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))} \n")
        (folder / f"{name}.cfl").write_bytes(array.astype("<c8").tobytes("F"))
    return folder / next(iter(arrays))


def three(points):
    return np.pad(points, [(0, 0)] * (points.ndim - 1) + [(0, 3 - points.shape[-1])])


def uw(folder, scan, layout="newer", n_encodes=1, noise=None, compression=None):
    """Readouts are shuffled; encode e is the scan times e + 1. The belt counts the readouts."""
    n_readouts, n_samples = scan.weights.shape
    order = np.random.default_rng(1).permutation(n_readouts)
    shaped = np.ravel if layout == "flat" else lambda values: values[None]
    gating = {"time": 7 + TR_S * order, "resp": 1.0 * order, "ecg": 4.0 * order + 20}
    points = np.roll(three(scan.trajectory), 3 - len(scan.matrix), -1)[order]
    with h5py.File(folder / "MRI_Raw.h5", "w") as file:
        data = file.create_group("Kdata")
        data.attrs.update(Num_Encodings=[n_encodes], Num_Coils=[len(scan.kspace)])
        for e in range(n_encodes):
            for axis, name in enumerate("ZYX"):
                data[f"K{name}_E{e}"] = shaped(points[..., axis])
            data[f"KW_E{e}"] = shaped(scan.weights[order])
            for c, coil in enumerate((e + 1) * scan.kspace[:, order]):
                stored = shaped(coil if layout == "flat" else compound(coil))
                data.create_dataset(f"KData_E{e}_C{c}", data=stored, compression=compression)
            for name, values in gating.items() if layout != "older" else ():
                values = values.repeat(n_samples) if layout == "flat" else values[None]
                file[f"Gating/{name.upper()}_E{e}"] = values
        for name, values in gating.items() if layout == "older" else ():
            file[f"Gating/{name}"] = np.tile(values, (n_encodes, 1, 1))
        if noise is not None:
            data["Noise"] = compound(noise)
    return folder / "MRI_Raw.h5"


def mrd_xml(matrix, oversampling=1, trajectory="radial", tr_ms=1000 * TR_S):
    def space(name, factor):
        sizes = [factor * matrix[0], factor * matrix[1], (*matrix, 1)[2]]
        parts = [
            f"<{part}>"
            + "".join(f"<{a}>{n * unit}</{a}>" for a, n in zip("xyz", sizes, strict=True))
            + f"</{part}>"
            for part, unit in (("matrixSize", 1), ("fieldOfView_mm", VOXEL_MM))
        ]
        return f"<{name}>{''.join(parts)}</{name}>"

    return (
        '<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>'
        f"{space('encodedSpace', oversampling)}{space('reconSpace', 1)}"
        f"<trajectory>{trajectory}</trajectory></encoding>"
        f"<sequenceParameters><TR>{tr_ms}</TR></sequenceParameters></ismrmrdHeader>"
    )


def mrd_records(kspace, points):
    """Records of the ismrmrd package's own type, filled in bulk."""
    records = np.zeros(kspace.shape[1], ismrmrd.hdf5.acquisition_dtype)
    head = records["head"]
    head["active_channels"], _, head["number_of_samples"] = kspace.shape
    head["trajectory_dimensions"] = points.shape[2]
    head["acquisition_time_stamp"] = 1000 + np.arange(len(records)) * TR_S / 2.5e-3
    for index, record in enumerate(records):
        record["data"] = kspace[:, index].astype(np.complex64).ravel().view(np.float32)
        record["traj"] = points[index].astype(np.float32).ravel()
    return records


def mrd_file(folder, records, xml):
    with h5py.File(folder / "scan.mrd", "w") as file:
        file["dataset/data"] = records
        file.create_dataset("dataset/xml", data=[xml], dtype=h5py.string_dtype("ascii"))
    return folder / "scan.mrd"


def mrd(folder, scan, points, oversampling=1):
    return mrd_file(folder, mrd_records(scan.kspace, points), mrd_xml(scan.matrix, oversampling))


def _doubled(scan):
    return replace(scan, kspace=scan.kspace.astype(complex))


def _awkward(folder):
    (folder / "Übung é, (1)").mkdir()
    return folder / "Übung é, (1)"


def _in_plane(scan):
    return scan.half[..., 0] + 1j * scan.half[..., 1]


def _weighted(scan):
    return np.concatenate([scan.half, scan.weights[..., None]], -1)


def _per_m(scan):
    return scan.half * 1000 / VOXEL_MM


# Each saves a scan so that dataset.matrix and dataset.voxel_mm are all that it needs.
WAYS = {
    "usual": usual,
    "half": lambda f, s: usual(f, s, coord=s.half),
    "half_overshooting": lambda f, s: usual(f, s, coord=s.half * 1.000002),
    "grid_overshooting": lambda f, s: usual(f, s, coord=s.trajectory * 1.000002),
    "one": lambda f, s: usual(f, s, coord=2 * s.half),
    "radians": lambda f, s: usual(f, s, coord=2 * np.pi * s.half),
    "per_m": lambda f, s: usual(f, s, coord=_per_m(s)),
    "per_mm": lambda f, s: usual(f, s, coord=_per_m(s) / 1000),
    "radians_per_m": lambda f, s: usual(f, s, coord=2 * np.pi * _per_m(s)),
    "zero_component": lambda f, s: usual(f, s, coord=three(s.trajectory)),
    "components_first": lambda f, s: usual(f, s, coord=np.moveaxis(s.trajectory, 2, 0)),
    "coils_last": lambda f, s: usual(f, s, ksp=np.moveaxis(s.kspace, 0, 2)),
    "readouts_first": lambda f, s: usual(f, s, ksp=s.kspace.swapaxes(0, 1)),
    "transposed": lambda f, s: npy(f, kdata=s.kspace.T, traj=s.trajectory.T, w=s.weights.T),
    "spare_axes": lambda f, s: usual(f, s, ksp=s.kspace[None, :, None], coord=s.trajectory[None]),
    "flat": lambda f, s: npy(
        f,
        ksp=s.kspace.reshape(len(s.kspace), -1),
        coord=s.trajectory.reshape(-1, len(s.matrix)),
        dcf=s.weights.ravel(),
    ),
    "flat_kspace": lambda f, s: usual(f, s, ksp=s.kspace.reshape(len(s.kspace), -1).T),
    "pairs": lambda f, s: usual(f, s, ksp=np.stack([s.kspace.real, s.kspace.imag], -1)),
    "big_endian_double": lambda f, s: npy(
        f,
        ksp=s.kspace.astype(">c16"),
        coord=s.trajectory.astype(">f8"),
        dcf=s.weights.astype(">f8"),
    ),
    "faint": lambda f, s: usual(f, s, ksp=s.kspace * 1e-20),
    "loud": lambda f, s: usual(f, s, ksp=s.kspace * 1e20),
    "beyond_single": lambda f, s: usual(f, s, ksp=_doubled(s).kspace * 1e60),
    "shared_weights": lambda f, s: usual(f, s, dcf=s.weights[0]),
    "root_weights": lambda f, s: usual(f, s, dcf=np.sqrt(s.weights)),
    "tiny_weights": lambda f, s: usual(f, s, dcf=s.weights * 1e-25),
    "awkward_path": lambda f, s: usual(_awkward(f), s),
    "data_file_named": lambda f, s: (
        npy(f, p1_ksp=s.kspace, p1_coord=s.trajectory, p1_dcf=s.weights, p2_dcf=s.weights[:3])
        / "p1_ksp.npy"
    ),
    "npz": lambda f, s: npz(f, kspace=s.kspace, trajectory=s.trajectory, weights=s.weights),
    "npz_compressed": lambda f, s: npz(
        f, np.savez_compressed, data=s.kspace.T, ktraj=s.trajectory, dcomp=s.weights
    ),
    "hdf5": lambda f, s: hdf5(f, k_space=s.kspace, traj=s.half, dcf=s.weights),
    "mat5": lambda f, s: mat5(f, kdata=s.kspace.T, k=s.half.swapaxes(0, 1), w=s.weights.T),
    "mat5_struct": lambda f, s: mat5(
        f, True, scan={"kdata": s.kspace.T, "traj": s.half.T, "dcf": s.weights.T, "who": "text"}
    ),
    "mat73": lambda f, s: mat73(f, kdata=s.kspace.T, traj=s.half.T, w=s.weights.T),
    "bart": lambda f, s: cfl(
        f, ksp=s.kspace.T[None], traj=three(s.trajectory).T, weights=np.sqrt(s.weights).T[None]
    ),
    "ucsf": lambda f, s: cfl(
        f, p_data=s.kspace.T[None], p_traj=three(s.trajectory).T, p_dcf2=np.sqrt(s.weights).T[None]
    ).with_suffix(".cfl"),
    "uw_newer": uw,
    "uw_older": lambda f, s: uw(f, s, "older", n_encodes=2).parent,
    "uw_flat": lambda f, s: uw(f, s, "flat"),
    "uw_compressed": lambda f, s: uw(f, s, compression="gzip"),
    "mrd_weighted": lambda f, s: mrd(f, s, _weighted(s)),
}
WAYS_IN_2D = {
    "complex": lambda f, s: usual(f, s, coord=_in_plane(s)),
    "grasp": lambda f, s: mat5(f, kdata=_doubled(s).kspace.T, k=_in_plane(s).T, w=s.weights.T),
    "grasp_73": lambda f, s: mat73(f, kdata=s.kspace.T, k=_in_plane(s).T, w=s.weights.T),
    "kx_ky": lambda f, s: npz(f, ksp=s.kspace, kx=s.half[..., 0], ky=s.half[..., 1], w=s.weights),
}
WAYS_WITHOUT_WEIGHTS = {
    "no_weights": lambda f, s: usual(f, s, dcf=None),
    "equal_weights": lambda f, s: usual(f, s, dcf=np.ones_like(s.weights)),
    "mrd_half": lambda f, s: mrd(f, s, s.half),
    "mrd_grid": lambda f, s: mrd(f, s, s.trajectory),
    "mrd_radians": lambda f, s: mrd(f, s, 2 * np.pi * s.half),
    "mrd_per_m": lambda f, s: mrd(f, s, _per_m(s)),
    "mrd_oversampled_half": lambda f, s: mrd(f, s, s.half, 2),
    "mrd_oversampled_grid": lambda f, s: mrd(f, s, s.trajectory * [2, 2, 1][: len(s.matrix)], 2),
}


def everything(scan):
    return scan.kspace.read(0, scan.kspace.shape[1])


def assert_same(scan, expected, with_weights=True):
    """K-space and weights may differ by a positive factor, and by nothing else."""
    assert scan.matrix == expected.matrix
    assert scan.trajectory.dtype == np.float32
    np.testing.assert_allclose(scan.trajectory, expected.trajectory, atol=1e-3)
    kspace = everything(scan)
    assert kspace.dtype == np.complex64 and 1e-7 < np.abs(kspace).max() < 1e7
    pairs = [(kspace, expected.kspace)] + [(scan.weights, expected.weights)] * with_weights
    for seen, true in pairs:
        np.testing.assert_allclose(seen / np.abs(seen).max(), true / np.abs(true).max(), atol=1e-6)
