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


@pytest.mark.parametrize("readout", ["stack_of_stars", "spiral", "cartesian"])
def test_a_stack_shows_the_breath_or_says_that_it_cannot(navigate, readout):
    stack = make_phantom((16, 12, 14), frames=40, coils=3, readout=readout, tr_s=0.01, bulk_moves=0)
    stage = navigate(stack)
    if readout == "cartesian":
        assert "too seldom" in stage.warnings()[0]
    else:
        assert correlation(stage, stack) > 0.96 and not stage.warnings()


@pytest.fixture(scope="module")
def beating():
    return phantom(heartbeat=True, ecg=True, tr_s=0.02, irregularity=0.3, bulk_moves=0)


@pytest.mark.parametrize("heart_source", ["auto", "centre"])
def test_states_follow_the_heartbeat_within_each_depth_of_breath(beating, navigate, heart_source):
    stage = navigate(beating, bins=2, by="amplitude", heart_bins=6, heart_source=heart_source)
    breath, heart = np.divmod(stage.breathing.state_of_readout.numpy(), 6)
    agreement = np.exp(
        2j * np.pi * ((heart + 0.5) / 6 - beating.ecg_s / beating.ecg_s.max())
    ).mean()
    # Six bins allow 0.955. Only the trace knows where a beat begins.
    assert (agreement.real if heart_source == "auto" else abs(agreement)) > 0.92
    assert np.corrcoef(breath, beating.truth.breathing)[0, 1] > 0.8
    assert (stage.breathing.n_states, stage.warnings()) == (12, [])


def test_beats_with_a_missed_trigger_are_left_out_with_a_warning(beating, navigate):
    beat = np.cumsum(np.diff(beating.ecg_s, prepend=0) < 0)
    missed = replace(beating, ecg_s=beating.ecg_s + (beat % 5 == 4) * beating.ecg_s.max())
    stage = navigate(missed, bins=1, heart_bins=4)
    is_rejected, inner = stage.breathing.state_of_readout.numpy() < 0, beat < beat.max() - 1
    assert np.array_equal(is_rejected[inner], (beat % 5 >= 3)[inner])
    assert stage.breathing.is_cyclic and "unusual length" in stage.warnings()[0]


def test_a_held_breath_is_binned_by_the_heart_alone(navigate):
    held = phantom(heartbeat=True, breathing_mm=0, tr_s=0.02, bulk_moves=0)
    assert navigate(held, bins=1, heart_bins=5).breathing.n_states == 5


@pytest.mark.parametrize("heart_source", ["ecg", "centre"])
def test_a_scan_without_a_heartbeat_gets_a_message(scan, navigate, heart_source):
    with pytest.raises(InputError, match="No heartbeat was found"):
        navigate(scan, heart_bins=4, heart_source=heart_source)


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
    assert "rejected" in stage.curves()["Breathing signal and its bins"] and not stage.warnings()
    kept = navigate(replace(scan, kspace=ArrayReadouts(kspace)), most_rejected=0.1)
    assert "Bulk motion" in kept.warnings()[0] and (kept.breathing.state_of_readout >= 0).all()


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
