"""Damaged files and wrong keys end in an `InputError` that names the cause."""

import contextlib
import pickle
import tracemalloc

import h5py
import ismrmrd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mocoexp.data.readers.formats.bart import parse_dimensions
from mocoexp.data.readers.formats.mrd_header import parse_header
from mocoexp.data.reading import read_scan, source_files
from mocoexp.errors import InputError
from tests.data import saving
from tests.data.saving import WAYS, everything, sample, usual
from tests.data.scanners import refusal

fuzzing = settings(derandomize=True, database=None, deadline=None, max_examples=200)
FILES = [
    "usual",
    "npz",
    "npz_compressed",
    "mat5",
    "mat5_struct",
    "mat73",
    "ucsf",
    "uw_newer",
    "mrd_weighted",
]


def spoilt(array, value):
    array = array.copy()
    array[(1,) * array.ndim] = value
    return array


def saved(way, folder):
    """The path to read, and the file that holds the k-space."""
    path = WAYS[way](folder, sample(n_coils=2, n_readouts=9, n_samples=32))
    return path, path / "ksp.npy" if path.is_dir() else path


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("coord", lambda a: spoilt(a, np.nan), "NaN.*readout 1, sample 1"),
        ("coord", lambda a: spoilt(a, np.inf), "infinite"),
        ("coord", lambda a: spoilt(a, 900), "absurd.*readout 1"),
        ("coord", lambda a: spoilt(a.astype(float), 1e200), "infinite"),
        ("coord", lambda a: a * 1e9, "absurd"),
        ("coord", lambda a: a * 1e4, "absurd"),
        ("coord", lambda a: a * 1e-9, "absurd"),
        ("coord", lambda a: a * 0, "all zeros"),
        ("coord", lambda a: a + 16, "centre is not at 0"),
        ("coord", lambda a: a[:-1], "disagree"),
        ("coord", lambda a: a[:, :-1], "disagree"),
        ("coord", lambda a: a[..., 0], "components"),
        ("coord", lambda a: a * [1, 0], "1 components"),
        ("coord", lambda a: np.float32(1), "components"),
        ("coord", lambda a: None, "no trajectory"),
        ("ksp", lambda a: spoilt(a, np.nan), "NaN.*coil 1, readout 1, sample 1"),
        ("ksp", lambda a: spoilt(a, 1e30), "absurdly large"),
        ("ksp", lambda a: a * 0, "all zeros"),
        ("ksp", lambda a: a * np.nan, "NaN"),
        ("ksp", np.abs, "is real"),
        ("ksp", lambda a: a[:, :0], "empty"),
        ("ksp", lambda a: a[:, 1:], "disagree"),
        ("ksp", lambda a: np.stack([a] * 5), r"dataset\.axes"),
        ("ksp", lambda a: a.astype(str), "plain array of numbers"),
        ("ksp", lambda a: None, "no k-space"),
        ("dcf", lambda a: spoilt(a, np.nan), "NaN"),
        ("dcf", lambda a: -a, "negative"),
        ("dcf", lambda a: a * 0, "all zeros"),
        ("dcf", lambda a: a[1:], "disagree"),
        ("dcf", lambda a: a * 1j, "complex"),
        ("mps", lambda a: np.ones((4, 32, 32)), "3 coils"),
        ("mps", lambda a: np.ones((3, 32, 20)), "field of view"),
        ("noise", lambda a: np.ones((4, 99)), "3 coils"),
        ("truth", lambda a: np.ones((4, 5, 6, 7)), "disagree"),
    ],
)
def test_bad_arrays(tmp_path, name, change, cause):
    arrays = {"ksp": sample().kspace, "coord": sample().trajectory, "dcf": sample().weights}
    with refusal(cause):
        read_scan(usual(tmp_path, sample(), **{name: change(arrays.get(name))}))


@pytest.mark.parametrize(
    "keys",
    [
        {"matrx": 3},
        {"matrix": [32, 32, 32]},
        {"matrix": [0, 32]},
        {"matrix": 32.5},
        {"matrix": "big"},
        {"matrix": [10**6, 10**6]},
        {"tr_s": -1},
        {"tr_s": float("nan")},
        {"voxel_mm": [1, 2, 3, 4]},
        {"axes": ["coils", "spokes", "samples"]},
        {"axes": ["coils", "samples"]},
        {"axes": ["readouts", "coils", "samples"]},
        {"components": [0, 0]},
        {"components": [0, 2]},
        {"units": "inches"},
        {"encode": 1},
        {"slice": -1},
        {"maps": "absent.npy"},
        {"kspace": False},
    ],
    ids=str,
)
def test_bad_keys_are_named(tmp_path, keys):
    with refusal(f"dataset.{next(iter(keys))}"):
        read_scan(usual(tmp_path, sample()), **keys)


@pytest.mark.parametrize("way", FILES)
@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.98])
def test_truncated_files(tmp_path, way, share):
    path, file = saved(way, tmp_path)
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    with refusal(r"truncated|damaged|empty"):
        read_scan(path)


@pytest.mark.parametrize(
    ("name", "content", "cure"),
    [
        ("P12345.7", b"\0" * 999, "ge_to_ismrmrd"),
        ("P20480_GRE.7", b"\0" * 999, "ge_to_ismrmrd"),
        ("renamed", b"\0" * 34 + b"GE_MED_NMR" + b"\0" * 999, "ge_to_ismrmrd"),
        ("voxel.rda", b">>> Begin of header <<<", "spectroscopy"),
        ("scan.lab", b"\0" * 999, "philips_to_ismrmrd"),
        ("12/fid", b"\0" * 999, "bruker_to_ismrmrd"),
        ("IM0001", b"\0" * 128 + b"DICM", "images, not k-space"),
        ("a.h5", {"Data/Acquisition/Bytes": np.ones(999, "u1")}, "ge_to_ismrmrd"),
        ("b.h5", {"Archive/Data": np.ones(999, "u1"), "Version": [1.5]}, "Convert it to ISMRMRD"),
        ("c.h5", {"Views/Block0": np.ones(999, "i2")}, "converted to ISMRMRD"),
    ],
)
def test_other_vendors_files_are_sent_to_a_converter(tmp_path, name, content, cure):
    (path := tmp_path / name).parent.mkdir(exist_ok=True)
    if isinstance(content, bytes):
        path.write_bytes(content)
    else:
        saving.hdf5(tmp_path, **content).rename(path)
    for call in (read_scan, source_files) if "/" in name else (read_scan,):
        with refusal(cure):
            call(tmp_path / name.partition("/")[0])


@pytest.mark.parametrize("dtype", ["f4", "c8"])
def test_ismrmrd_images_are_named(tmp_path, dtype):
    with ismrmrd.Dataset(tmp_path / "a.h5") as file:
        file.append_image("image_0", ismrmrd.Image.from_array(np.ones((16, 16), dtype)))
    with refusal("ISMRMRD images, not k-space"):
        read_scan(tmp_path / "a.h5")


def test_a_refusal_shows_the_notes_before_it(tmp_path):
    with pytest.raises(
        InputError, match=r"(?s)3 coils.*up to there.*axes \[coils,readouts,samples"
    ):
        read_scan(usual(tmp_path, sample(), mps=np.ones((4, 32, 32))))


def test_headers_that_claim_terabytes(tmp_path):
    shape = (3, 10**7, 10**5)
    usual(tmp_path, sample())
    with (tmp_path / "ksp.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<c8", "fortran_order": False, "shape": shape}
        )
    (tmp_path / "big_data.hdr").write_text("# Dimensions\n1 100000 10000000 3\n")
    (tmp_path / "big_data.cfl").write_bytes(bytes(64))
    with h5py.File(saving.hdf5(tmp_path, ksp=sample().kspace), "a") as file:
        file.create_dataset("coord", (10**5, 10**4, 2), "f4", chunks=True, compression="gzip")
    with h5py.File(saving.uw(tmp_path, sample()), "a") as file:
        del file["Kdata/KData_E0_C0"]
        file.create_dataset("Kdata/KData_E0_C0", shape, saving.COMPOUND)
    with h5py.File(tmp_path / "big.mrd", "w") as file:
        file.create_dataset(
            "dataset/data", (10**12,), saving.ismrmrd.hdf5.acquisition_dtype, chunks=(1,)
        )
    for name in ("", "big_data", "scan.h5", "MRI_Raw.h5", "big.mrd"):
        with refusal("claims"):
            read_scan(tmp_path / name)


@pytest.mark.parametrize("code", [0, 8, 14, 200])
def test_a_wrong_matlab_type_code_does_not_crash_scipy(tmp_path, code):
    path, _ = saved("mat5", tmp_path)
    content = bytearray(path.read_bytes())
    content[content.index(b"kdata") + 8] = code
    path.write_bytes(content)
    with refusal("damaged"):
        read_scan(path)


def test_nothing_is_unpickled(tmp_path, monkeypatch):
    objects = np.array([{"ksp": 1}])
    paths = [saving.npz(tmp_path, ksp=objects), usual(tmp_path, sample(), ksp=objects)]
    for name in ("load", "loads"):
        monkeypatch.setattr(pickle, name, lambda *_, **__: pytest.fail("unpickled"))
    for path in paths:
        with refusal("pickled"):
            read_scan(path)
    path = saving.npz(tmp_path, ksp=sample().kspace, coord=sample().trajectory, notes=objects)
    assert read_scan(path).matrix == (32, 32)


def test_a_large_scan_stays_on_disk_and_is_checked_as_it_is_read(tmp_path):
    true = sample(n_readouts=4000)
    ksp = np.lib.format.open_memmap(tmp_path / "ksp.npy", "w+", np.complex64, (256, 4000, 64))
    ksp[0], ksp[5, 700, 9] = true.kspace[0], np.nan
    del ksp
    tracemalloc.start()
    scan = read_scan(saving.npy(tmp_path, coord=true.trajectory))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / "ksp.npy").stat().st_size / 8
    with refusal("coil 5, readout 700, sample 9"):
        scan.kspace.read(690, 710)


@pytest.mark.parametrize("way", ["usual", "npz", "npz_compressed", "ucsf", "mat5_struct"])
def test_fuzzed_files_are_refused_or_read_as_usable_numbers(tmp_path, way):
    path, file = saved(way, tmp_path)
    file = file.with_suffix(".hdr") if way == "ucsf" else file
    whole, rng, n_refused = np.fromfile(file, np.uint8), np.random.default_rng(0), 0
    for _ in range(100):
        changed = whole.copy()
        changed[rng.integers(-150, 150, 2) % len(whole)] = rng.integers(256, size=2)
        changed.tofile(file)
        try:
            scan = read_scan(path)
            assert np.isfinite(everything(scan)).all() and np.isfinite(scan.trajectory).all()
        except InputError:
            n_refused += 1
    assert n_refused > 20


@fuzzing
@given(
    *[st.lists(st.sampled_from([1, 1, 2, 3, 4, 6, 8]), max_size=5)] * 3,
    st.sampled_from([0.1, 1, 9]),
)
def test_arrays_of_any_shapes_are_refused_or_read_consistently(
    tmp_path_factory, kspace_shape, trajectory_shape, weights_shape, scale
):
    rng = np.random.default_rng(0)
    arrays = {
        "ksp": 1j + rng.normal(size=kspace_shape + trajectory_shape[1:3]),
        "coord": scale * rng.normal(size=trajectory_shape),
        "dcf": rng.random(weights_shape) if len(weights_shape) < 3 else None,
    }
    with contextlib.suppress(InputError):
        scan = read_scan(saving.npy(tmp_path_factory.mktemp("scan"), **arrays))
        assert everything(scan).shape == scan.kspace.shape
        assert scan.trajectory.shape == (*scan.kspace.shape[1:], len(scan.matrix))


@fuzzing
@given(st.text("0123456789 \n\r#-.e²x", max_size=40))
def test_fuzzed_bart_headers(text):
    with contextlib.suppress(InputError):
        assert min(parse_dimensions(f"# Dimensions\n{text}", "x.hdr")) >= 1


@fuzzing
@given(
    st.integers(0, 560),
    st.integers(0, 12),
    st.text(max_size=6) | st.sampled_from(["nan", "-1", "1e999"]),
)
def test_fuzzed_ismrmrd_headers(start, length, text):
    xml = saving.mrd_xml((32, 32))
    with contextlib.suppress(InputError):
        header = parse_header((xml[:start] + text + xml[start + length :]).encode())
        assert min(header.image.matrix or (0,)) >= 0 and 0 < (header.tr_s or 1) < np.inf


def test_xml_entities_are_not_expanded():
    with refusal("XML header"):
        parse_header('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>')
