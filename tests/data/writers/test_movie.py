import numpy as np
import pytest
from PIL import Image, ImageSequence

from mocoexp.data.writers.movie import write_movie


@pytest.mark.parametrize(("frame_s", "stride"), [(0.5, 1), (0.033, 1), (0.005, 4)])
def test_a_movie_keeps_its_pixels_and_plays_in_real_time(tmp_path, frame_s, stride):
    frames = np.random.default_rng(0).integers(256, size=(40, 6, 9), dtype=np.uint8)
    write_movie(tmp_path / "a.gif", frames, frame_s)
    with Image.open(tmp_path / "a.gif") as movie:
        shown = [
            (np.array(f.convert("L")), f.info["duration"]) for f in ImageSequence.Iterator(movie)
        ]
    np.testing.assert_array_equal([picture for picture, _ in shown], frames[::stride])
    assert sum(delay for _, delay in shown) == pytest.approx(40_000 * frame_s, abs=10)
