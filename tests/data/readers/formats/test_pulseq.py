"""Sequences that pypulseq writes, and the trajectory that it calculates for them."""

import re

import numpy as np
import pypulseq as pp
import pytest

from mocoexp.data.readers.common.notes import Notes
from mocoexp.data.readers.formats.pulseq import Sequence
from mocoexp.data.reading import read_scan, source_files
from tests.data.saving import npz
from tests.data.scanners import (
    acquisitions,
    assert_reads,
    header,
    noise,
    protocol,
    refusal,
    siemens_blocks,
    signal,
    write_mrd,
    write_siemens,
)

FOV = 0.24
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def written(
    path, n_echoes=1, slices_hz=(0,), is_spin_echo=False, with_noise=False, labels=False, n_once=0
):
    """Twenty golden-angle spokes. Returns pypulseq's (readouts, 48, 2) cycles per field of view."""
    sequence = pp.Sequence()
    read = pp.make_trapezoid("x", flat_area=24 / FOV, flat_time=0.96e-3)
    adc = pp.make_adc(48, duration=0.96e-3, delay=read.rise_time)
    before = pp.make_trapezoid("x", area=read.area / 2 * (1 if is_spin_echo else -1), duration=1e-3)
    if with_noise:
        sequence.add_block(adc)
    for spoke in range(20):
        if n_once:
            once = pp.make_label("ONCE", "SET", int(spoke < n_once))
            sequence.add_block(pp.make_delay(1e-4), once, pp.make_label("NOROT", "SET", 1))
        for index, offset in enumerate(slices_hz):
            pulse = pp.make_block_pulse(0.2, duration=2e-4, freq_offset=offset, use="excitation")
            sequence.add_block(pulse, *[pp.make_label("SLC", "SET", 1 - index)] * labels)
            sequence.add_block(*pp.rotate(before, angle=1.9416 * spoke, axis="z"))
            if is_spin_echo:
                sequence.add_block(pp.make_block_pulse(np.pi, duration=4e-4, use="refocusing"))
            for echo in range(n_echoes):
                turned = pp.rotate(
                    pp.scale_grad(read, (-1) ** echo), angle=1.9416 * spoke, axis="z"
                )
                sequence.add_block(*turned, adc)
    sequence.set_definition("FOV", [FOV, FOV, 0.005])
    sequence.write(str(path))
    k = FOV * sequence.calculate_kspace()[0].T.reshape(-1, 48, 3)[..., :2]
    return k, sequence.duration()[0]


def scanned(path, values, tr_s=0.0023):
    blocks = siemens_blocks(values, ticks=tr_s / 0.0025, quaternion=(1, 0, 0, 0))
    return write_siemens(path, (protocol(64, 256, sequence="pulseq"), blocks))


@pytest.fixture(scope="module")
def radial(tmp_path_factory):
    path = tmp_path_factory.mktemp("pulseq") / "radial.seq"
    return path, *written(path)


def test_the_sequence_beats_the_raw_files_geometry_and_times(tmp_path, radial):
    path, k, duration_s = radial
    xml = header((128, 64, 2), (64, 64, 1), "cartesian", tr_ms=50)
    for raw in (
        scanned(tmp_path / "meas.dat", signal(k), duration_s / 20),
        write_mrd(
            tmp_path / "a.h5", acquisitions(signal(k)), xml=xml, ticks=1000 * duration_s / 20
        ),
        npz(tmp_path, ksp=signal(k).T),
    ):
        assert_reads(scan := read_scan(raw, trajectory=path), k)
        assert (scan.matrix, scan.voxel_mm, scan.matrix_is_fixed) == ((24, 24), (10, 10), True)
        assert scan.tr_s == pytest.approx(duration_s / 20) and scan.directions is None
        assert source_files(raw, trajectory=path) == [raw, path] and not scan.warnings
    assert read_scan(raw, trajectory=path, voxel_mm=20).matrix == (12, 12)
    wider = read_scan(tmp_path / "meas.dat", trajectory=path, matrix=36, voxel_mm=10)
    np.testing.assert_allclose(wider.trajectory, 1.5 * k, atol=2e-3)


def test_the_scanners_stamps_beat_the_sequences_times(tmp_path, radial):
    path, k, _ = radial
    scan = read_scan(scanned(tmp_path / "meas.dat", signal(k), 0.005), trajectory=path)
    assert scan.tr_s == pytest.approx(0.005) and not scan.warnings
    scan = read_scan(
        write_mrd(tmp_path / "a.h5", acquisitions(signal(k)), ticks=9), trajectory=path
    )
    assert scan.tr_s == pytest.approx(0.009) and "dataset.tr_s" in scan.warnings[0]


def test_readouts_that_are_played_once_and_a_label_that_is_new(tmp_path):
    k, _ = written(path := tmp_path / "meas.seq", n_once=4)
    path.write_text(path.read_text().replace(" NOROT", " OFF").partition("[SIGNATURE]")[0])
    assert " OFF" in path.read_text()
    played = np.concatenate([k, k[4:], k[4:]])
    assert_reads(read_scan(scanned(tmp_path / "meas.dat", signal(played))), played)


def test_a_namesake_is_found_and_a_missing_sequence_is_named(tmp_path, radial):
    raw = scanned(tmp_path / "meas.dat", signal(radial[1]))
    with refusal("Pulseq scan, but stores no trajectory"):
        read_scan(raw)
    # As it is after a stay on Windows, and without its last line ends.
    (beside := tmp_path / "meas.seq").write_text(
        radial[0].read_text().strip(), "utf-8-sig", newline="\r\n"
    )
    assert_reads(scan := read_scan(raw), radial[1])
    assert source_files(raw) == [raw, beside] and not scan.warnings
    beside.write_text(radial[0].read_text().replace("FOV 0.24", "FOV 0.25"))
    assert "signature" in read_scan(raw).warnings[0]
    with refusal("holds no samples"):
        read_scan(beside)


def test_split_and_repeated_readouts_and_a_wrong_sequence(tmp_path, radial):
    path, k, _ = radial
    raw = scanned(tmp_path / "meas.dat", signal(k).reshape(3, -1, 16))
    assert_reads(read_scan(raw, trajectory=path), k)
    scan = read_scan(scanned(raw, signal(twice := np.tile(k, (2, 1, 1)))), trajectory=path)
    assert_reads(scan, twice)
    assert "2 times" in scan.warnings[0]
    with refusal("20 readouts of 48 samples, but meas.dat holds 19"):
        read_scan(scanned(raw, signal(k[1:])), trajectory=path)


@pytest.mark.parametrize("labels", [False, True])
def test_noise_echoes_and_slices_are_told_from_the_sequence(tmp_path, labels):
    k, _ = written(tmp_path / "meas.seq", 2, (-900, 900), with_noise=True, labels=labels)
    values = signal(k) * np.arange(len(k))[:, None]
    values[:, 0] = noise((3, 48))
    scan = read_scan(scanned(tmp_path / "meas.dat", values), encode=1, slice=0 if labels else 1)
    assert_reads(scan, k[4::4], values[:, 4::4])
    np.testing.assert_array_equal(scan.noise, values[:, 0])


def test_a_refocusing_pulse_is_known_by_its_use_or_by_its_angle(tmp_path):
    k, _ = written(path := tmp_path / "echo.seq", is_spin_echo=True)
    for _ in range(2):
        np.testing.assert_allclose(
            FOV * Sequence(path, Notes()).points()[:, :2], k.reshape(-1, 2), atol=2e-3
        )
        path.write_text(re.sub(r" [er]\n", " u\n", path.read_text()))
    assert np.abs(k).max() < 12


@pytest.mark.parametrize("flips", [(150, 110, 80, 70), (180, 60, 60, 60), (80, 70, 60, 60)])
def test_an_echo_train_of_gentle_pulses_whose_use_is_not_stated(tmp_path, flips):
    sequence, path = pp.Sequence(), tmp_path / "train.seq"
    read = pp.make_trapezoid("x", flat_area=24 / FOV, flat_time=0.96e-3)
    adc = pp.make_adc(48, duration=0.96e-3, delay=read.rise_time)
    for shot in np.arange(-11.5, 12).reshape(4, 6).T:
        sequence.add_block(pp.make_block_pulse(np.pi / 2, duration=1e-3, use="excitation"))
        sequence.add_block(pp.make_trapezoid("x", area=read.area / 2, duration=1e-3))
        for line, flip in zip(shot, np.radians(flips), strict=True):
            sequence.add_block(pp.make_block_pulse(flip, duration=1e-3, use="refocusing"))
            sequence.add_block(pp.make_trapezoid("y", area=line / FOV, duration=1e-3))
            sequence.add_block(read, adc)
            sequence.add_block(pp.make_trapezoid("y", area=-line / FOV, duration=1e-3))
    sequence.write(str(path), v141_compat=True)
    found = Sequence(path, Notes()).points()
    np.testing.assert_allclose(found, sequence.calculate_kspace()[0].T, atol=0.01)


def test_a_gradient_echo_after_an_inversion_is_no_echo_train(tmp_path):
    sequence, path = pp.Sequence(), tmp_path / "flash.seq"
    read = pp.make_trapezoid("x", flat_area=24 / FOV, flat_time=0.96e-3)
    sequence.add_block(pp.make_block_pulse(np.pi, duration=1e-3, use="inversion"))
    for line in np.arange(-11.5, 12):
        sequence.add_block(pp.make_block_pulse(0.2, duration=1e-3, use="excitation"))
        areas = {"x": -read.area / 2, "y": line / FOV}
        sequence.add_block(*(pp.make_trapezoid(c, area=a, duration=1e-3) for c, a in areas.items()))
        sequence.add_block(read, pp.make_adc(48, duration=0.96e-3, delay=read.rise_time))
    sequence.write(str(path), v141_compat=True)
    found = Sequence(path, Notes()).points()
    np.testing.assert_allclose(found, sequence.calculate_kspace()[0].T, atol=0.01)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        *((lambda text, n=n: text[: text.index(n) + 9], "damaged") for n in ("[BL", "[RF", "[ADC")),
        (lambda text: text[: text.rindex("num_samples") + 16], "shape"),
        (lambda text: re.sub("num_samples .*", "num_samples 99999999999", text), "shape"),
        (lambda text: re.sub(r"(\[TRAP\]\n).*\n", r"\1", text), "lacks the event"),
        (lambda text: text.replace("\n1 48 ", "\n1 4800000000 "), "do not belong together"),
        (lambda text: text.replace("[SHAPES]", "[EXTENSIONS]\n1 1 1 1\n\n[SHAPES]"), "no end"),
        (lambda text: text.replace("[SHAPES]", "extension NEW_KIND 1\n\n[SHAPES]"), "Upgrade"),
        (lambda text: "", "VERSION"),
    ],
)
def test_damaged_sequences(tmp_path, radial, spoil, cause):
    (tmp_path / "meas.seq").write_text(spoil(radial[0].read_text()))
    with refusal(cause):
        read_scan(scanned(tmp_path / "meas.dat", signal(radial[1])))
