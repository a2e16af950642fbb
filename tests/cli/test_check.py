import getpass
import platform

import pytest
import torch

from mocoexp.cli import check
from mocoexp.operators import trials
from mocoexp.operators.warping import compiled
from tests.mock_device import DEVICE, mock_device


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setitem(check.TIMED_SIDE, "cpu", 16)
    monkeypatch.setattr(trials, "TIMED_S", 0)


def test_a_sound_install_passes_and_the_page_names_no_place(capsys):
    check.main(["--devices", "cpu"])
    page = "".join(capsys.readouterr())
    assert "All passed" in page and "FAILED" not in page
    assert all(word in page for word in (torch.__version__, "cubic warp", "dB", " ms"))
    assert "/" not in page and "<path>" not in page


def test_a_wrong_kernel_and_a_crash_are_both_reported(monkeypatch, capsys):
    def crash(device):
        raise OSError(f"{getpass.getuser()} on {platform.node()} cannot open '/data/a patient/x'")

    places = compiled._places
    monkeypatch.setattr(compiled, "_places", lambda *sizes: places(*sizes) * 0.99)
    monkeypatch.setattr(check, "_fit", crash)
    with pytest.raises(SystemExit, match="1"):
        check.main(["--devices", "cpu"])
    failed = [line for line in capsys.readouterr().out.splitlines() if "FAILED" in line]
    assert [line.split()[1] for line in failed] == ["linear", "cubic", "tiny", "FAILED."]
    assert failed[2].endswith("OSError: <name> on <name> cannot open '<path>'")


def test_the_trials_pass_on_another_device():
    with mock_device():
        for trial in trials.trials(DEVICE):
            assert trial.run() < trial.limit, trial.name


def test_a_device_that_is_not_there_is_refused(capsys):
    with pytest.raises(SystemExit, match="2"):
        check.main(["--devices", "cuda:99"])
    assert "sees no device cuda:99" in capsys.readouterr().err
