from dataclasses import replace

import numpy as np
import pytest
import torch

from mocoexp.data.phantom.simulate import make_phantom
from mocoexp.data.scan import ArrayReadouts
from mocoexp.errors import InputError
from mocoexp.prepare.preparation import prepare
from mocoexp.stages.navigator import NavigatorStage


def phantom(**options):
    return make_phantom((40, 36), frames=60, coils=4, readout="diameter", **options)


@pytest.fixture(scope="module")
def scan():
    return phantom(irregularity=0.3)


@pytest.fixture
def navigate(tmp_path):
    def run(scan, holdout=0.0, **options):
        stage = NavigatorStage(**options)
        stage.attach(prepare(scan, tmp_path, holdout=holdout), {}, seed=0)
        return stage

    return run


def correlation(stage, scan):
    return np.corrcoef(stage.breathing.signal, scan.truth.breathing)[0, 1]


@pytest.mark.parametrize("source", ["centre", "image"])
def test_signal_follows_breathing_with_the_right_sign(scan, navigate, source):
    assert correlation(navigate(scan, holdout=0.2, source=source), scan) > 0.95


def test_the_time_between_readouts_need_not_be_known(scan, navigate):
    assert correlation(navigate(replace(scan, tr_s=None)), scan) > 0.95


def test_a_late_and_inverted_belt_is_put_right(scan, navigate):
    late = replace(scan, belt=5 - np.roll(scan.truth.breathing, round(0.4 / scan.tr_s)))
    assert correlation(navigate(late, source="belt", remove_delay=False), scan) < 0.9
    assert correlation(navigate(late, source="belt"), scan) > 0.97
    assert correlation(navigate(late, source="belt", flip=True), scan) < -0.8


def test_bins_take_their_shares_from_exhalation_up(scan, navigate):
    breathing = navigate(scan, by="amplitude", bins=[2, 1, 1], even_width=0).breathing
    assert breathing.memberships().mean(1).tolist() == pytest.approx([0.5, 0.25, 0.25], abs=0.01)
    depths = [scan.truth.breathing[breathing.readouts_of(state)].mean() for state in range(3)]
    assert depths == sorted(depths)
    of_frames = scan.truth.breathing.reshape(60, -1).mean(1)
    assert np.corrcoef(np.array(depths)[breathing.state_of_frame], of_frames)[0, 1] > 0.9


def test_phase_bins_tell_inhaling_from_exhaling(scan, navigate):
    breathing = navigate(scan, bins=4, by="phase", even_width=0).breathing
    depth, slope = scan.truth.breathing, np.gradient(scan.truth.breathing)
    assert np.argmin([depth[breathing.readouts_of(state)].mean() for state in range(4)]) == 0
    assert slope[breathing.readouts_of(1)].mean() > 0 > slope[breathing.readouts_of(3)].mean()


def test_a_loop_runs_in_and_out_through_the_amplitudes(scan, navigate):
    breathing = navigate(scan, bins=3, by="loop").breathing
    depth, slope = scan.truth.breathing, np.gradient(scan.truth.breathing)
    depths = [depth[breathing.readouts_of(state)].mean() for state in range(breathing.n_states)]
    assert (len(depths), np.argmin(depths), np.argmax(depths)) == (4, 0, 2)
    assert slope[breathing.readouts_of(1)].mean() > 0 > slope[breathing.readouts_of(3)].mean()
    middles = breathing.state_of_readout.reshape(60, -1)[:, len(depth) // 120]
    assert (breathing.state_of_frame == middles).float().mean() > 0.85


def test_soft_gates_fall_with_depth(scan, navigate):
    breathing = navigate(scan).breathing
    gates = breathing.soft_gates(0.3, 1.0)[breathing.signal.argsort()]
    assert (gates == 1).float().mean() == pytest.approx(0.3, abs=0.02)
    assert (gates.diff() <= 0).all()
    assert gates[-1] < 0.3


def test_a_stretch_in_another_pose_is_rejected(scan, navigate):
    assert (navigate(scan).breathing.state_of_readout >= 0).all()
    kspace = scan.kspace.read(0, scan.kspace.shape[1])
    moved = int(0.75 * kspace.shape[1])
    kspace[:, moved:] *= np.array([1.1, 0.9, 0.92, 1.06])[:, None, None]
    stage = navigate(replace(scan, kspace=ArrayReadouts(kspace)))
    is_rejected = stage.breathing.state_of_readout < 0
    assert is_rejected[moved:].all()
    assert not is_rejected[: int(0.7 * moved)].any()
    assert "rejected" in stage.curves()["Breathing signal and its bins"]


@pytest.mark.parametrize("source", ["centre", "image"])
@pytest.mark.parametrize(
    "options", [{}, {"noise": 0}, {"seed": 1, "uptake": True}, {"seed": 2, "heartbeat": True}]
)
def test_a_scan_without_breathing_gets_a_message(navigate, options, source):
    still = phantom(breathing_mm=0, **options)
    with pytest.raises(InputError, match="No breathing was found"):
        navigate(still, source=source)


def test_a_binned_set_keeps_its_bins(scan, navigate):
    states = np.arange(scan.kspace.shape[1]) * 4 // scan.kspace.shape[1]
    breathing = navigate(replace(scan, states=states)).breathing
    assert torch.equal(breathing.state_of_readout, torch.from_numpy(states))
    assert breathing.state_of_frame.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "options", [{"bins": 0}, {"bins": "many"}, {"by": "depth"}, {"band_hz": [1, 0.1]}]
)
def test_bad_settings_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        NavigatorStage(**options)


def test_a_run_draws_its_breathing_signal(run_tiny):
    overrides = ("method=soft_gating", "dataset.duration_s=20", "effort=0.05")
    folder = run_tiny(*overrides, "monitor.pictures=true").folder
    assert any(path.stat().st_size > 5000 for path in folder.glob("snapshots/navigator-*.png"))
