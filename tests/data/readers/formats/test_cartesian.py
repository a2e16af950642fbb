"""Arrays that are Cartesian grids: recognised, their axes named, and their zeros left out."""

import h5py
import numpy as np
import pytest
import scipy.io
from scipy import ndimage

from mocoexp.data.reading import read_scan
from tests.data.scanners import golden, header, refusal, signal

SIZES = {"x": 32, "y": 24, "z": 10, "c": 4, "t": 7, "s": 5}


def images(axes):
    """A textured body. Coils weight it, frames brighten as under a bolus, and slices differ."""
    sizes = [SIZES[name] if name in axes else 1 for name in "xyzcts"]
    x, y, z, c, t, s = np.meshgrid(*[(np.arange(n) - n // 2) / n for n in sizes], indexing="ij")
    texture = np.random.default_rng(0).normal(size=(*sizes[:3], 1, 1, sizes[5]))
    body = np.hypot(np.hypot(x - 0.03, 1.1 * y), z) < 0.36 - 0.2 * s
    body = body * (1 + ndimage.gaussian_filter(texture, (1, 1, 1, 0, 0, 0)))
    along = x * np.cos(2 * np.pi * c) + y * np.sin(2 * np.pi * c)
    whole = body * np.exp(2 * along + 2j * np.pi * c - (4 * t) ** 2)
    present = [name for name in "xyzcts" if name in axes]
    return np.squeeze(whole).transpose([present.index(name) for name in axes])


def kspace(axes):
    space = [axes.index(name) for name in "xyz" if name in axes]
    shifted = np.fft.ifftshift(images(axes), space)
    return np.fft.fftshift(np.fft.fftn(shifted, axes=space), space).astype("c8")


def undersampled(axes):
    """Other lines in each frame, and not equally many."""
    values = kspace(axes)
    shape = [n if name in "yzt" else 1 for name, n in zip(axes, values.shape, strict=True)]
    is_kept = np.random.default_rng(1).random(shape) < 0.4
    centre = {"y": slice(8, 17), "z": slice(4, 7)}
    is_kept[tuple(centre.get(name, slice(None)) for name in axes)] = True
    return values * is_kept


def refilled(scan):
    """(frames, coils, *matrix): the used samples, each at its place on the grid."""
    n_coils, n_readouts, _ = scan.kspace.shape
    grid = np.zeros((scan.n_frames, *scan.matrix, n_coils), "c8")
    is_used = np.ones(scan.kspace.shape[1:], bool) if scan.weights is None else scan.weights > 0
    frames = np.nonzero(is_used)[0] * scan.n_frames // n_readouts
    places = np.rint(scan.trajectory[is_used]).astype(int) + np.array(scan.matrix) // 2
    np.add.at(grid, (frames, *places.T), scan.kspace.read(0, n_readouts)[:, is_used].T)
    return np.moveaxis(grid, -1, 1)


def expected(values, axes):
    for name in "tcs":
        if name not in axes:
            values, axes = values[..., None], axes + name
    order = ["s", "t", "c", *(name for name in axes if name in "xyz")]
    return values.transpose([axes.index(name) for name in order])[0]


@pytest.mark.parametrize("make", [kspace, undersampled])
@pytest.mark.parametrize(
    "axes", ["xy", "cyx", "xyc", "xyt", "tcyx", "xyz", "czyx", "xyzt", "xyzct", "xycst"]
)
def test_a_grid_is_recognised_whatever_its_axes(tmp_path, axes, make):
    values = make(axes)
    scipy.io.savemat(tmp_path / "scan.mat", {"kspace": values})
    scan = read_scan(tmp_path / "scan.mat")
    np.testing.assert_array_equal(refilled(scan), expected(values, axes))
    assert not scan.warnings


def test_single_samples_and_a_partial_echo_are_left_out(tmp_path):
    values = kspace("cxy") * (np.random.default_rng(0).random((32, 24)) < 0.7)
    values[:, :6], values[:, 14:19, 10:15] = 0, kspace("cxy")[:, 14:19, 10:15]
    np.save(tmp_path / "ksp.npy", values)
    scan = read_scan(tmp_path / "ksp.npy")
    assert np.count_nonzero(scan.weights) == np.count_nonzero(values[0])
    np.testing.assert_array_equal(refilled(scan)[0], values)


def test_partial_fourier_without_its_zeros(tmp_path):
    values = kspace("cxy")
    np.save(tmp_path / "ksp.npy", values[..., 6:])
    values[..., :6] = 0
    np.testing.assert_array_equal(refilled(read_scan(tmp_path / "ksp.npy"))[0], values)


def test_fastmri_has_slices_a_header_and_perhaps_one_coil(tmp_path):
    for axes in ("scxy", "sxy"):
        with h5py.File(tmp_path / "scan.h5", "w") as file:
            file["kspace"] = values = kspace(axes)
            file["ismrmrd_header"] = header((32, 24, 1), (16, 24, 1), "cartesian")
        scan = read_scan(tmp_path / "scan.h5", slice=3)
        assert (scan.matrix, scan.voxel_mm) == ((16, 24), (10, 10))
        np.testing.assert_array_equal(scan.trajectory[0, :, 0], np.arange(-16, 16) / 2)
        np.testing.assert_array_equal(
            scan.kspace.read(0, 24)[-1].T, values[3].reshape(-1, 32, 24)[-1]
        )


@pytest.mark.parametrize("shape", [(32, 24, 1, 4), (1, 32, 24, 4)])
def test_barts_dimensions(tmp_path, shape):
    values = undersampled("xyct")
    sizes = (*shape, *[1] * 6, 7)
    (tmp_path / "ksp.hdr").write_text(f"# Dimensions\n{' '.join(map(str, sizes))}\n")
    values.ravel("F").tofile(tmp_path / "ksp.cfl")
    np.testing.assert_array_equal(refilled(read_scan(tmp_path / "ksp")), expected(values, "xyct"))


def test_the_keys_decide_where_the_signal_cannot(tmp_path):
    path = tmp_path / "ksp.npy"
    np.save(path, values := np.random.default_rng(0).normal(size=(3, 8, 10, 2)).view("c16")[..., 0])
    with refusal(r"not clear which axes.*dataset\.axes"):
        read_scan(path, trajectory="cartesian")
    np.save(path, values := kspace("tyx"))
    scan = read_scan(path, trajectory="cartesian", axes=["coils", "readouts", "samples"], frames=2)
    np.testing.assert_array_equal(refilled(scan)[0], values)
    assert "Leave out dataset.frames" in scan.warnings[0]
    assert np.ptp(read_scan(path, matrix=[24, 16]).trajectory[..., 1]) == 15.5


def test_slices_of_one_coil_are_not_mixed_in_silence(tmp_path):
    np.save(tmp_path / "ksp.npy", values := kspace("syx"))
    assert "dataset.axes" in read_scan(tmp_path / "ksp.npy").warnings[0]
    np.testing.assert_array_equal(refilled(read_scan(tmp_path, slice=1))[0, 0], values[1])


def stars(first):
    flat = golden(40)
    return np.stack([np.insert(flat, 2, z, -1) for z in range(first, 6)], 1)


def test_a_stack_of_stars_is_no_grid_and_its_centre_is_found(tmp_path):
    k = stars(-3)
    values = signal(k)
    np.save(tmp_path / "ksp.npy", np.stack([values.real, values.imag]))
    with refusal("no trajectory"):
        read_scan(tmp_path)
    axes = ["coils", "readouts", "partitions", "samples"]
    np.save(tmp_path / "ksp.npy", np.stack([values.real, values.imag])[:, :, :, 1:])
    scan = read_scan(tmp_path, trajectory="golden_angle", axes=axes, matrix=[24, 24, 12])
    np.testing.assert_allclose(scan.trajectory, k[:, 1:].reshape(-1, 48, 3), atol=2e-3)


def test_an_array_that_is_given_one_role_is_not_found_for_another(tmp_path):
    np.savez(tmp_path / "scan.npz", k=kspace("cyx"))
    assert read_scan(tmp_path / "scan.npz", kspace="k").matrix == (24, 32)
    np.savez(tmp_path / "scan.npz", w=signal(golden()), data=golden())
    scan = read_scan(tmp_path / "scan.npz", kspace="w", trajectory="data")
    assert scan.weights is None
