from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal, TypedDict

import numpy as np
import pytest

from mocoexp import InputError, Regulariser
from mocoexp.constraints import (
    ArgumentsOf,
    Count,
    Length,
    NonNegative,
    Positive,
    Range,
    Widths,
    checked,
    made_by,
)


@checked("grid")
@dataclass(frozen=True)
class Grid:
    points: Count = 4


class Limits(TypedDict, total=False):
    most: Annotated[float, Range(0, below=1)]


@checked
def fit(
    epochs: Count = 1,
    order: Literal[1, 3] = 1,
    blocks: Widths | None = None,
    band: Annotated[Sequence[Positive], Length(2, 2)] = (1, 2),
    rates: Mapping[Literal["pose", "template"], NonNegative] | None = None,
    grid: Grid | None = None,
    limits: Limits | None = None,
    options: Annotated[Mapping[str, Any], ArgumentsOf(Grid)] | None = None,
    regulariser: Regulariser | None = None,
    edge: float = 1.0,
    **keys: Annotated[Any, ArgumentsOf(Grid)],
) -> Grid:
    return Grid()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"epochs": 0}, "epochs must be a whole number, 1 or more, not 0."),
        ({"epochs": True}, "epochs must be a whole number"),
        ({"epochs": np.float32(1.5)}, "epochs must be a whole number"),
        ({"order": 2}, "order must be one of 1, 3, not 2."),
        ({"blocks": []}, "a list of 1 or more, each a whole number, 1 or more, or null, not []"),
        ({"band": (1, np.inf)}, "band must be a list of 2, each a number, above 0"),
        ({"rates": {"posse": 1}}, "There is no key rates.posse. Did you mean rates.pose?"),
        ({"rates": {"pose": -1}}, "rates.pose must be a number, 0 or more"),
        ({"grid": {"points": 0}}, "grid.points must be a whole number"),
        ({"grid": 3}, "grid must be a group of keys, not 3."),
        ({"limits": {"most": 1}}, "limits.most must be a number, 0 or more and below 1"),
        ({"options": {"pints": 1}}, "There is no key options.pints."),
        ({"regulariser": "tv"}, "regulariser must be a Regulariser, not 'tv'."),
        ({"edge": np.nan}, "edge must be a number, not nan."),
        ({"points": 0}, "points must be a whole number"),
        ({"pints": 1}, "There is no key pints. Did you mean points?"),
    ],
)
def test_a_wrong_value_is_refused_by_its_name(keys, message):
    with pytest.raises(InputError) as error:
        fit(**keys)
    assert message in str(error.value)


def test_sound_values_pass_in_any_of_pythons_spellings():
    objects = {"grid": Grid(2), "regulariser": Regulariser(1), "limits": {}, "edge": np.inf}
    assert fit(np.int64(2), 3, np.array([4, 8]), range(1, 3), points=2, **objects) == Grid()
    with pytest.raises(InputError, match=r"grid\.points must be"):
        Grid(0)
    assert made_by(partial(fit, 2)) is made_by(Grid) is Grid
