"""Run folders written by hand, so that every figure of a report is known; and a browser."""

import itertools
import json
import os
import shutil

import numpy as np
import pytest
import yaml

from mocoexp.analysis.store import Findings, Preview, Stack

FLAGS = [
    "headless",
    "disable-gpu",
    "disable-quic",
    "no-first-run",
    "disable-background-networking",
    "disable-component-update",
    "disable-sync",
    "enable-unsafe-swiftshader",  # WebGL without a GPU
    "window-size=1400,1000",
]


@pytest.fixture(scope="module")
def browser():
    from selenium import webdriver

    chromium = next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)
    if not chromium or not (driver := shutil.which("chromedriver")):
        pytest.skip("needs chromium and chromedriver on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in FLAGS + ["no-sandbox"] * is_root:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


def moving_bar(grey, with_arrows):
    """In frame t and slice s, row 4t to 4t + 8 has `grey` + 20s; all else is black."""
    images = np.zeros((6, 3, 32, 24), np.uint8)
    for frame, cut in np.ndindex(6, 3):
        images[frame, cut, 4 * frame : 4 * frame + 8] = grey + 20 * cut
    arrows = np.full((6, 3, 2, 4, 3), 0.05, np.float16) if with_arrows else None
    return [Stack("coronal", images, arrows), Stack("axial", images[:, :1, :24])]


@pytest.fixture
def write_run(tmp_path):
    """write_run(method, metrics, ...) adds a run under tmp_path / "runs", and gives its folder."""
    numbers = itertools.count()

    def write(
        method,
        metrics,
        *,
        weight=1e-8,
        blocks=(8, 16),
        scan=0,
        seed=0,
        name=None,
        white=None,
        record=None,
        **more,
    ):
        folder = tmp_path / "runs" / (name or str(next(numbers)))
        folder.mkdir(parents=True)
        regulariser = {"_target_": "some.Penalty", "weight": weight}
        config = {
            "method": {"name": method},
            "dataset": {"seed": scan, "frames": None},
            "seed": seed,
            "cache_dir": str(folder),
            "regulariser": {"image": regulariser},
            "stage": {
                "images": {
                    "blocks": list(blocks),
                    "epochs": len(method),
                    "regulariser": dict(regulariser),
                }
            },
        }
        facts = {
            "format_version": 1,
            "status": "finished",
            "method": method,
            "data_key": f"k{scan}",
        }
        (folder / "config.yaml").write_text(yaml.safe_dump(config | more, sort_keys=False))
        (folder / "run.json").write_text(json.dumps(facts | (record or {})))
        (folder / "metrics.json").write_text(json.dumps(metrics))
        rows = "".join(f"images,{epoch},loss,{1 / epoch}\n" for epoch in range(1, 61))
        (folder / "curves.csv").write_text(f"stage,epoch,name,value\n{rows}images,61,loss,nan\n")
        found = Findings(
            curves={"Uptake": {method: np.arange(6.0)}}, pictures={method: np.eye(8)}, frame_s=0.5
        )
        if white:
            found.previews = {
                "run": Preview(list(range(6)), white, moving_bar(100, with_arrows=True)),
                "truth": Preview(list(range(6)), 1.0, moving_bar(100, with_arrows=False)),
            }
        found.save(folder / "analysis.h5")
        return folder

    return write
