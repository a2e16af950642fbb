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


def test_the_expected_time_is_stated_again_when_it_moves_and_names_what_it_leaves_out(caplog):
    caplog.set_level("INFO", progress.log.name)
    stated = []
    forecast = progress.Forecast(["coarse", "fine"], stated.append)
    for remaining_s in (100, 101, 200):
        forecast.update("coarse", remaining_s)
    assert stated == pytest.approx([100, 200], abs=5)
    assert "03:20 remain, and then fine" in caplog.text


def test_a_stage_may_change_its_batches_and_stop_before_its_last_epoch(run_toy, monkeypatch):
    import toy_stages

    def end_epoch(stage, means):
        stage.batch_size = stage.n_items if stage.current_epoch == 0 else 2
        stage.trainer.should_stop = stage.current_epoch == 2

    monkeypatch.setattr(toy_stages.ToyFit, "end_epoch", end_epoch)
    told = []
    with progress.watched_by(lambda name, done: told.append((name, done))):
        run_toy()
    # The first of two stages, with six epochs: five batches, then one, then three.
    epochs = [12 * done for name, done in told if name == "fit"]
    assert epochs == pytest.approx([0.2, 0.4, 0.6, 0.8, 1, 2, 7 / 3, 8 / 3, 3])
