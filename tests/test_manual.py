"""The manual's own stage and method run as they are printed."""

import re
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "configuration.md"


def test_the_example_stage_lowers_its_loss(run_tiny, tmp_path, monkeypatch):
    blocks = re.findall(r"```\w+\n(.*?)```", PAGE.read_text(), re.DOTALL)
    for name in ("my_stages.py", "my_conf/method/still.yaml"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(next(block for block in blocks if f"# {name}\n" in block))
    monkeypatch.syspath_prepend(tmp_path)
    result = run_tiny("method=still", "dataset.frames=4", config_dir=tmp_path / "my_conf")
    rows = (result.folder / "curves.csv").read_text().splitlines()[1:]
    losses = [float(row.rpartition(",")[2]) for row in rows]
    assert len(losses) == 10 and losses[-1] < losses[0]
