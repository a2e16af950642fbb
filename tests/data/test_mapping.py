import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mocoexp.data import mapping

VALUES = np.arange(40 * 3 * 5).reshape(40, 3, 5)
ROWS_IN_A_STRETCH = 4


@pytest.fixture(scope="module", autouse=True)
def short_stretches():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mapping, "STRETCH_BYTES", ROWS_IN_A_STRETCH * VALUES[0].nbytes)
        yield


@settings(derandomize=True, deadline=None)
@given(
    st.slices(40) | st.lists(st.integers(0, 39)).map(lambda rows: np.array(rows, int)),
    st.slices(5),
)
def test_a_copy_equals_indexing_and_no_map_spans_more_than_a_stretch(rows, columns):
    spans = []

    class Watched(np.ndarray):
        def __getitem__(self, box):
            touched = np.arange(len(VALUES))[box[0]]
            if len(touched):
                assert not hasattr(self, "used")
                self.used = True
                spans.append(np.ptp(touched))
            return VALUES[box]

    copy = mapping.copy_mapped(lambda: VALUES.view(Watched), rows, slice(None), columns)
    np.testing.assert_array_equal(copy, VALUES[rows, :, columns])
    assert max(spans, default=0) < ROWS_IN_A_STRETCH
