"""Cines whose frames the counters number."""

import numpy as np
import pytest

from mocoexp.data.reading import read_scan
from tests.data.scanners import acquisitions, assert_reads, header, lines, signal, write_mrd


def cine(folder, rows, phases, counter="phase"):
    """Each phase is brighter than the one before. Readouts are 4 ms apart."""
    values = signal(lines(rows)) * (1 + phases[:, None])
    parts = acquisitions(values, line=rows + 12, center_sample=24, **{counter: phases})
    return write_mrd(folder / "a.h5", parts, xml=header((48, 24, 1), kind="cartesian", centre=12))


def assert_frames(scan, rows, phases):
    assert_reads(scan, lines(rows), signal(lines(rows)) * (1 + phases[:, None]))
    assert scan.n_frames == phases.max() + 1


@pytest.mark.parametrize("counter", ["phase", "repetition"])
def test_a_real_time_cine(tmp_path, counter):
    phases, turns = np.divmod(np.arange(60), 12)
    rows = 2 * turns - 12 + phases % 2
    assert_frames(scan := read_scan(cine(tmp_path, rows, phases, counter)), rows, phases)
    assert scan.tr_s == pytest.approx(0.004) and not scan.warnings


def segmented():
    """Four beats give six lines to each of five phases."""
    beats, phases, turns = np.indices((4, 5, 6)).reshape(3, -1)
    return 6 * beats + turns - 12, phases


def test_a_gated_cine_is_sorted_into_its_phases(tmp_path):
    path = cine(tmp_path, *segmented())
    phases, rows = np.divmod(np.arange(120), 24)
    for frames in (None, 5):
        assert_frames(scan := read_scan(path, frames=frames), rows - 12, phases)
        assert 24 * scan.tr_s == pytest.approx(6 * 0.004) and not scan.warnings
    scan = read_scan(path, frames=4)
    np.testing.assert_array_equal(scan.trajectory, lines(segmented()[0]))
    assert "gated cine of 5 phases" in scan.warnings[0]


def test_short_beats_leave_the_last_phase_incomplete(tmp_path):
    rows, phases = segmented()
    is_kept = (phases < 4) | (rows >= 0)
    scan = read_scan(cine(tmp_path, rows[is_kept], phases[is_kept]))
    assert scan.weights[:, 0].reshape(5, 24).sum(1).tolist() == [24, 24, 24, 24, 12]
    np.testing.assert_allclose(scan.kspace.read(96, 108), 5 * signal(lines(range(12))), rtol=1e-5)
    assert "from 12 to 24 readouts" in scan.warnings[0]
