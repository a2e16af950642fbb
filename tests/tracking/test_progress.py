import re
import sys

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
