"""`mocoexp.figure` and `mocoexp figure`: what is drawn is read back from the figure."""

from dataclasses import dataclass, replace
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image

import mocoexp
from mocoexp import Geometry, InputError

# Axis 0 runs from the feet to the head, so a coronal picture is upside down from the array.
GRID = Geometry((12, 6, 10), 4, (10, 20, 8), 0.5, directions=((0, 0, 1), (0, 1, 0), (1, 0, 0)))
WEIGHT = "regulariser.image.weight"


@dataclass
class Frames:
    array: np.ndarray
    geometry: Geometry = GRID

    def __getitem__(self, frame):
        return self.array[frame]


@pytest.fixture
def truth():
    return np.random.default_rng(0).uniform(0.5, 1, (4, *GRID.matrix)).astype(np.float32)


def axes_of(sheet, name):
    return [axes for axes in sheet.axes if axes.get_label() == name]


def pictures(sheet, name):
    return [np.asarray(axes.images[0].get_array()) for axes in axes_of(sheet, name)]


def test_every_part_shows_the_chosen_place_upright_and_in_one_window(truth):
    flawed = truth.copy()
    flawed[2, 9, 1, 3] += 0.2
    sheet = mocoexp.figure(
        {"bright": Frames(50j * truth), "flawed": flawed},
        truth=truth,
        slice=1,
        frame=2,
        zoom=(9, 1, 3),
        line=[(2, 4), (8, 4)],
        regions={"spot": (9, 3)},
        radius=0,
    )
    white = np.percentile(truth[:, :, 1], 99.7)
    true, bright, _ = pictures(sheet, "image")
    assert true == pytest.approx(truth[2, ::-1, 1] / white) and np.allclose(true, bright)
    none, error = pictures(sheet, "error")
    assert none.max() < 1e-3 and error[11 - 9, 3] == pytest.approx(20 / white, rel=0.02)
    assert pictures(sheet, "profile")[1] == pytest.approx(truth[:, 2:9, 1, 4].T / white, rel=1e-5)
    times, curve = axes_of(sheet, "curves")[0].lines[1].get_data()
    assert list(times) == [0.25, 0.75, 1.25, 1.75]
    assert curve == pytest.approx(truth[:, 9, 1, 3] / white, rel=1e-5)

    first = axes_of(sheet, "image")[0]
    inset, (line, bar) = first.child_axes[0], first.lines
    assert (np.mean(inset.get_ylim()), np.mean(inset.get_xlim())) == pytest.approx((2, 3))
    assert line.get_xydata().tolist() == [[4, 9], [4, 3]]
    assert (
        np.ptp(bar.get_xdata()) == pytest.approx(20 / 80) and first.texts[-1].get_text() == "20 mm"
    )
    assert first.bbox.height / first.bbox.width == pytest.approx(120 / 80)


def test_other_grids_and_frames_are_aligned_in_place_and_time(truth):
    wider = np.pad(truth[::2], ((0, 0), (1, 1), (0, 0), (1, 2)))
    other = Frames(wider, replace(GRID, matrix=(14, 6, 13), n_frames=2, frame_s=1.0))
    sheet = mocoexp.figure({"a": Frames(truth), "b": other}, frame=2, reference="a")
    ours, theirs = pictures(sheet, "image")
    assert theirs / ours == pytest.approx(np.full_like(ours, theirs[0, 0] / ours[0, 0]), rel=1e-5)


def test_a_sweep_of_two_keys_gets_a_heat_map(write_run, tmp_path):
    for index, weight in enumerate((1e-6, 1e-8, 1e-7)):
        for blocks in ((16, 32), (8, 16)):
            write_run("m", {"psnr_db": index + blocks[0]}, weight=weight, blocks=blocks)
    sheet = mocoexp.figure(tmp_path / "runs", parts="heatmap", labels={WEIGHT: "λ"})
    (axes,) = axes_of(sheet, "heat map")
    assert (axes.get_ylabel(), axes.get_xlabel()) == ("blocks", "λ")
    assert [x.get_text() for x in axes.get_xticklabels()] == ["1e-08", "1e-07", "1e-06"]
    cells = {text.get_position()[::-1]: float(text.get_text()) for text in axes.texts}
    assert [cells[place] for place in np.ndindex(2, 3)] == [9, 10, 8, 17, 18, 16]


def test_real_runs_give_each_format_with_their_own_truth(run_tiny, command, tmp_path):
    common = ("method=gridding", "dataset.frames=4", "cache_dir=null")
    folders = [run_tiny(*common, f"dataset.seed={seed}").folder for seed in (1, 2)]
    label = "$5 <b> & $6"
    for suffix in ("pdf", "svg", "png"):
        options = ["--subject", 2, "--label", f"gridding={label}", "--width-mm", 76.2]
        status, printed = command("figure", tmp_path, "--out", tmp_path / f"f.{suffix}", *options)
        assert status == 0 and "from the truth" in printed
    assert Image.open(tmp_path / "f.png").width == 1800
    assert b"/Type3" not in (tmp_path / "f.pdf").read_bytes()
    psnr_db = mocoexp.load(folders[1]).metrics["psnr_db"]
    assert {label, f"PSNR {psnr_db:.2f} dB"} <= set(
        ElementTree.parse(tmp_path / "f.svg").getroot().itertext()
    )

    # A simulation that no longer gives the run's truth must not be shown as that.
    config = folders[0] / "config.yaml"
    config.write_text(config.read_text().replace("seed: 1", "seed: 3"))
    status, printed = command("figure", folders[0], "--out", tmp_path / "f.svg")
    assert status == 0 and "changed since the run" in printed and "from the truth" not in printed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"out": "f.jpg"}, ".pdf or .svg or .png"),
        ({"frame": 4}, "from 0 to 3"),
        ({"slice": 6}, "from 0 to 5"),
        ({"plane": "oblique"}, "coronal or 1"),
        ({"zoom": (12, 0)}, "no voxel"),
        ({"zoom": (1, 0, 1)}, "not lie in the slice 3"),
        ({"line": [(1, 1)]}, "two voxels"),
        ({"regions": {"a": np.zeros(GRID.matrix)}}, "no voxel in the slice"),
        ({"parts": ["error"]}, "needs a truth"),
        ({"parts": ["heatmap"]}, "two keys"),
        ({"parts": ["movie"]}, "no part movie"),
        ({"show": ["b"]}, "called b"),
        ({"subject": "P1"}, "no subject P1"),
        ({"truth": np.ones((4, 12, 10, 6))}, r"\(4, 12, 10, 6\).*\(4, 12, 6, 10\)"),
        ({"truth": np.full(GRID.matrix, np.nan)}, "NaN"),
        ({"white": 0}, "white must be"),
    ],
)
def test_a_wrong_argument_is_explained(truth, options, message):
    with pytest.raises(InputError, match=message):
        mocoexp.figure({"a": Frames(truth)}, **options)
