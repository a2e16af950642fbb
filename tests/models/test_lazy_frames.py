import numpy as np
import pytest

from mocoexp.models.lazy_frames import LazyFrames

ARRAY = np.arange(6 * 4 * 3.0).reshape(6, 4, 3)
S = np.s_
KEYS = [2, -1, S[2:5], S[::-2], S[4:2], S[:, 1], S[1, 2, 0], S[1:3, :, 1:], S[..., 1], S[...], ()]
KEYS += [
    [0, 3],
    S[[0, 3], [1, 2]],
    S[[0, 3], :, 1],
    S[1:, [0, 2]],
    S[:, ..., 0],
    S[None],
    S[:, None],
]
KEYS += [ARRAY > 30, np.arange(6) > 3, S[..., 1, 2, 0], np.int64(3), S[..., [0, 1]]]


class Counted(LazyFrames):
    shape, dtype, n_drawn = ARRAY.shape, ARRAY.dtype, 0

    def _draw(self, frame):
        self.n_drawn += 1
        return ARRAY[frame]


@pytest.mark.parametrize("number", range(len(KEYS)))
def test_it_is_indexed_as_numpy_would(number):
    np.testing.assert_array_equal(Counted()[KEYS[number]], ARRAY[KEYS[number]], strict=True)


def test_only_the_frames_asked_for_are_drawn():
    (frames := Counted())[2:5, 0]
    assert frames.n_drawn == 3
    with pytest.raises(IndexError):
        frames[6]
