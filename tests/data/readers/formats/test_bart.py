"""Files written by BART itself, and our gridding beside its own."""

import shutil
import subprocess

import numpy as np
import pytest

from mocoexp.analysis.first_look import quick_gridding
from mocoexp.data.readers.formats.bart import open_cfl
from mocoexp.data.reading import read_scan
from mocoexp.prepare.preparation import prepare

pytestmark = pytest.mark.skipif(not shutil.which("bart"), reason="needs BART")


@pytest.mark.parametrize(
    ("trajectory", "phantom", "matrix"),
    [
        ("-r -G -x 64 -y 64", "-s 4", (32, 32)),  # as many spokes as samples
        ("-r -3 -G -x 32 -y 400", "-3", (16, 16, 16)),
    ],
)
def test_our_gridding_matches_barts(tmp_path, trajectory, phantom, matrix):
    size = ":".join(map(str, (*matrix, 1)[:3]))
    for command in (
        f"traj {trajectory} wide",
        "scale 0.5 wide traj",
        f"phantom -k {phantom} -t traj ksp",
        "rss 1 traj radius",
        f"spow {len(matrix) - 1} radius dcf",
        "fmac ksp dcf weighted",
        f"nufft -a -d {size} traj weighted coils",
        "rss 8 coils image",
    ):
        subprocess.run(["bart", *command.split()], cwd=tmp_path, check=True, capture_output=True)
    theirs = np.abs(open_cfl(tmp_path / "image.cfl").load())
    assert read_scan(tmp_path / "ksp").matrix == matrix
    scan = read_scan(tmp_path / "ksp.cfl", matrix=matrix)

    def error(ours):
        return np.linalg.norm(ours / np.linalg.norm(ours) - theirs / np.linalg.norm(theirs))

    assert error(quick_gridding(scan)) < 0.01
    # A run combines coils by their estimated maps, where BART took the root of the sum of squares.
    assert error(prepare(scan, tmp_path / "prepared", frames=1).gridded().abs().numpy()) < 0.1
