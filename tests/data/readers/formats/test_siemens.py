"""Siemens files, written here byte by byte."""

import json
import struct
import tracemalloc

import numpy as np
import pytest
import twixtools

import mocoexp
from mocoexp.data.reading import read_scan
from mocoexp.errors import InputError
from tests.data import scanners
from tests.data.saving import everything
from tests.data.scanners import (
    SECRET,
    assert_reads,
    golden,
    lines,
    noise,
    protocol,
    refusal,
    siemens_blocks,
    siemens_head,
    signal,
    write_siemens,
)

ROWS = np.arange(-9, 12)  # partial Fourier
AXIAL = {"quaternion": (0.5**0.5, 0, 0, 0.5**0.5), "position": (3, 4, 5)}


def cartesian(older=False):
    counters = [(row + 9,) for row in ROWS]
    return siemens_blocks(signal(lines(ROWS)), counters, older, centres=(24, 9, 0), **AXIAL)


@pytest.mark.parametrize("older", [False, True], ids=["VE", "VB"])
def test_a_cartesian_scan(tmp_path, older):
    path = write_siemens(tmp_path / "meas.dat", (protocol(), cartesian(older)), older=older)
    assert_reads(scan := read_scan(tmp_path), lines(ROWS))
    assert (scan.matrix, scan.voxel_mm, scan.centre_mm) == ((24, 24), (10, 10), (3, 4, 5))
    assert scan.tr_s == 0.005 and not scan.warnings
    options = {"parse_geometry": False, "parse_pmu": False, "verbose": False}
    (theirs,) = twixtools.read_twix(str(path), **options)
    np.testing.assert_array_equal(everything(scan), np.stack([b.data for b in theirs["mdb"]], 1))
    # The image's axes run against twixtools' rotation only where the samples are conjugated.
    phase, read, _ = twixtools.geometry.quat_to_rotmat(*AXIAL["quaternion"]).T
    np.testing.assert_allclose(scan.directions, [-read, -phase], atol=1e-6)
    np.testing.assert_allclose(read_scan(path, conjugate=True).directions, [read, phase], atol=1e-6)


def breathing_block(time):
    """A packet of 100 ms, with a value every 20 ms that counts the scanner's ticks."""
    values = np.column_stack([time - 800 + 8 * np.arange(5), np.zeros(5)]).astype("<u2")
    packet = struct.pack("<6I", 0, time, 0, 1000, 0x01060000, 200) + values.tobytes()
    body = struct.pack("<I52sI", len(packet), b"PMUData", 0) + packet
    return siemens_head(bits=[scanners.SIGNAL], length=192 + len(body)) + body


@pytest.mark.parametrize("version", ["E11", "XA30", "XA61"])
def test_a_stack_of_stars_after_an_adjustment_scan(tmp_path, version):
    """Its breathing packets have E11's layout, whatever the version."""
    spoke, partition = np.divmod(np.arange(180), 6)
    k = np.dstack([golden(30)[spoke], np.broadcast_to(partition[:, None] - 2, (180, 48))])
    counters = [(line, 0, 0, z) for line, z in zip(spoke, partition, strict=True)]
    blocks = siemens_blocks(signal(k), counters, centres=(24, 0, 2))
    for index in range(10):
        blocks.insert(19 * index, breathing_block(880 + 40 * index))
    quiet = noise((3, 2, 64))
    adjustment = siemens_blocks(quiet, bits=[scanners.NOISE]) + siemens_blocks(noise((2, 3, 16)))
    depth = "sKSpace.ucDimension = 4\nsKSpace.lPartitions = 8\nsKSpace.lImagesPerSlab = 8\n"
    scans = (protocol(), adjustment), (protocol(trajectory=2, more=depth, version=version), blocks)
    path = write_siemens(tmp_path / "meas.dat", *scans)
    with refusal("radial scan, but stores no trajectory.*golden_angle"):
        read_scan(path)
    assert_reads(scan := read_scan(path, trajectory="golden_angle"), k)
    assert (scan.matrix, scan.voxel_mm, scan.warnings) == ((24, 24, 8), (10, 10, 10), ())
    np.testing.assert_array_equal(scan.noise, quiet.reshape(3, -1))
    np.testing.assert_allclose(4096 * scan.belt, 100 + 2 * np.arange(180), rtol=1e-5)
    with refusal("holds 2 measurements"):
        read_scan(path, measurement=2)


def test_named_spokes_claim_no_orientation(tmp_path):
    blocks = siemens_blocks(signal(golden()), **AXIAL)
    path = write_siemens(tmp_path / "meas.dat", (protocol(trajectory=2), blocks))
    scan = read_scan(path, trajectory="golden_angle")
    assert (scan.directions, scan.slice_mm) == (None, 80)


@pytest.mark.parametrize(("first", "centre"), [(0, 23), (0, 24), (14, 23), (14, 10)])
def test_the_reflected_echo_of_bipolar_spokes(tmp_path, first, centre):
    """Its centre is counted as the samples are stored (23), or after turning them round."""
    k = golden()[:, first:]
    counters = [[(line, 0, 0, 0, echo) for line in range(60)] for echo in range(2)]
    echoes = (
        siemens_blocks(signal(k), counters[0], centres=(24 - first, 0, 0)),
        siemens_blocks(
            signal(k)[..., ::-1], counters[1], bits=[scanners.REFLECT], centres=(centre, 0, 0)
        ),
    )
    blocks = [block for pair in zip(*echoes, strict=True) for block in pair]
    path = write_siemens(tmp_path / "meas.dat", (protocol(trajectory=2), blocks))
    for encode in range(2):
        assert_reads(scan := read_scan(path, trajectory="golden_angle", encode=encode), k)
        assert not scan.warnings


@pytest.mark.parametrize("place", range(5))
def test_a_free_counter_that_tells_contrasts_apart(tmp_path, place):
    k, gains = lines(np.repeat(ROWS, 2)), np.tile([1, 3], len(ROWS))
    counters = [(index // 2, *[0] * (8 + place), index % 2) for index in range(len(k))]
    blocks = siemens_blocks(gains[:, None] * signal(k), counters, centres=(24, 9, 0))
    path = write_siemens(tmp_path / "meas.dat", (protocol(), blocks))
    assert_reads(scan := read_scan(path), lines(ROWS))
    assert f"Id{'abcde'[place]}" in scan.warnings[0]
    assert_reads(scan := read_scan(path, encode=1), lines(ROWS), 3 * signal(lines(ROWS)))
    assert not scan.warnings


def test_a_free_counter_that_only_numbers_shots(tmp_path):
    counters = [(row + 9, *[0] * 8, row % 3) for row in ROWS]
    blocks = siemens_blocks(signal(lines(ROWS)), counters, centres=(24, 9, 0))
    scan = read_scan(write_siemens(tmp_path / "meas.dat", (protocol(), blocks)))
    assert_reads(scan, lines(ROWS))
    assert not scan.warnings


@pytest.mark.parametrize("n_samples", [24, 48])
def test_cartesian_lines_under_pulseqs_placeholder(tmp_path, n_samples):
    k = lines(np.arange(-12, 12))[:, :: 48 // n_samples]
    blocks = siemens_blocks(signal(k), np.arange(24)[:, None], centres=(n_samples // 2, 0, 0))
    path = write_siemens(tmp_path / "meas.dat", (protocol(12, sequence="pulseq"), blocks))
    assert_reads(scan := read_scan(path, matrix=[24, 24]), k)
    assert scan.matrix == (24, 24) and "Pulseq" in scan.warnings[0]


def test_an_empty_measurement_is_no_damage(tmp_path):
    path = write_siemens(tmp_path / "meas.dat", (protocol(), []), (protocol(), cartesian()))
    assert_reads(read_scan(path), lines(ROWS))
    with refusal("holds no readouts"):
        read_scan(path, measurement=0)


@pytest.mark.parametrize("more", ["", "sSpecPara.lVectorSize = 512\n"])
def test_spectroscopy_is_named(tmp_path, more):
    decay = np.exp((0.3j - 0.01) * np.arange(512)) + 0.01 * noise((3, 8, 512))
    blocks = siemens_blocks(decay, [(0, average) for average in range(8)])
    with refusal("spectroscopy"):
        read_scan(write_siemens(tmp_path / "meas.dat", (protocol(more=more), blocks)))


@pytest.mark.parametrize("older", [False, True], ids=["VE", "VB"])
@pytest.mark.parametrize("share", [0.001, 0.1, 0.4, 0.7, 0.97])
def test_truncated_files(tmp_path, older, share):
    path = write_siemens(tmp_path / "meas.dat", (protocol(), cartesian(older)), older=older)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with refusal("truncated"):
        read_scan(path)


def test_a_scan_that_lacks_its_last_block_gets_a_warning(tmp_path):
    path = write_siemens(tmp_path / "meas.dat", (protocol(), cartesian(True)), older=True)
    path.write_bytes(path.read_bytes()[:-128])
    assert "cut short" in read_scan(path).warnings[0]


@pytest.mark.parametrize(
    "block",
    [
        siemens_head(shape=(1000, 65535)),
        siemens_head(shape=(0, 48)),
        siemens_head(bits=[scanners.SIGNAL], length=0),
        bytes(4000),
        b"\xff" * 4000,
    ],
    ids=["huge", "no coils", "no length", "zeros", "ones"],
)
def test_a_damaged_block_is_refused_in_little_memory(tmp_path, block):
    blocks = cartesian()
    path = write_siemens(tmp_path / "meas.dat", (protocol(), [*blocks[:9], block, *blocks[9:]]))
    tracemalloc.start()
    with refusal("damaged.*byte"):
        read_scan(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**23


def test_fuzzed_files_are_refused_or_read_and_never_quoted(tmp_path):
    path = write_siemens(tmp_path / "meas.dat", (protocol(), cartesian()))
    whole, rng, n_refused = np.fromfile(path, np.uint8), np.random.default_rng(0), 0
    first, step = 10240 + len(protocol()), len(cartesian()[0])
    heads = (first + step * np.arange(3)[:, None] + np.arange(40, 130)).ravel()
    places = np.concatenate([np.arange(32), 10240 + np.arange(700), heads, heads])
    for _ in range(150):
        changed = whole.copy()
        changed[rng.choice(places, 8)] = rng.integers(256, size=8)
        changed.tofile(path)
        try:
            scan = read_scan(path)
            assert everything(scan).shape[1:] == scan.trajectory.shape[:2]
            said = " ".join(scan.notes + scan.warnings)
        except InputError as error:
            said, n_refused = str(error), n_refused + 1
        assert "Zaphod" not in said
    assert 15 < n_refused < 140


def test_no_personal_detail_reaches_a_run_or_its_exports(tmp_path, capsys):
    records = scanners.acquisitions(signal(golden()), golden())
    files = [
        write_siemens(tmp_path / "meas.dat", (protocol(), cartesian())),
        scanners.write_mrd(
            tmp_path / "a.h5", records, xml=scanners.header(kind=SECRET, vendor=SECRET)
        ),
    ]
    for index, path in enumerate(files):
        assert SECRET.encode() in path.read_bytes()
        keys = [f"dataset.path={path}", "dataset.frames=1", "monitor.pictures=false"]
        keys += ["export=[dicom,frames]", f"cache_dir={tmp_path}/out/cache"]
        mocoexp.run(["method=gridding", "dataset=file", *keys], tmp_path / f"out/{index}")
        assert json.loads((tmp_path / f"out/{index}/run.json").read_text())["warnings"] == []
    written = [file.read_bytes() for file in (tmp_path / "out").rglob("*") if file.is_file()]
    assert len(written) > 12 and b"zaphod" not in b"".join(written).lower()
    assert "Zaphod" not in "".join(capsys.readouterr())
    scanners.write_mrd(files[1], records, xml=f'<!DOCTYPE a [<!ENTITY Zaphod "{SECRET}">]><a/>')
    with pytest.raises(InputError, match="XML header") as caught:
        read_scan(files[1])
    assert "Zaphod" not in str(caught.value) and caught.value.__cause__ is None
