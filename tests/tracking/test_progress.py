import re
import sys

import pytest

from mocoexp.tracking import progress


def test_a_log_gets_plain_lines_with_the_time_remaining(run_toy, monkeypatch, capsys):
    monkeypatch.setattr(progress, "FIRST_LINE_S", 0)
    run_toy()
    text = capsys.readouterr().out
    assert re.search(r"fit: epoch 1 of 6, 6%, \d\d:\d\d so far, \d\d:\d\d remaining", text)
    assert "\r" not in text


def test_a_terminal_gets_a_bar(run_toy, monkeypatch, capsys):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    run_toy()
    assert re.search(r"\rfit +\d+%\|.*left", capsys.readouterr().out)


def test_the_expected_time_scales_the_present_stage_by_the_work_to_come():
    stated = []
    forecast = progress.Forecast({"coarse": 1.0, "fine": 9.0}, stated.append)
    for remaining_s in (100, 101, 200):
        forecast.update("coarse", remaining_s, remaining_s)
    assert stated == pytest.approx([1000, 2000], abs=5)
