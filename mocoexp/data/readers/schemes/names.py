"""The names that `dataset.trajectory` takes, and the spokes that each stands for."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

import numpy as np

from mocoexp.data import spokes
from mocoexp.errors import InputError

# In order of preference, where several fit alike.
FAMILIES = (
    "golden_angle",
    "uniform",
    "uniform_full",
    "small_golden_angle",
    "tiny_golden_angle",
    "golden_means",
    "phyllotaxis",
    "phyllotaxis_si",
)
NAME = re.compile(
    r"(golden_angle|small_golden_angle|golden_means)"
    r"|(uniform|uniform_full|tiny_golden_angle|phyllotaxis|phyllotaxis_si)(?:_([0-9]{1,8}))?"
    r"|(angle)_(-?[0-9]{1,3}(?:\.[0-9]{1,20})?)"
)
CARTESIAN = "cartesian"
LISTED = f"{', '.join(FAMILIES)} or angle_DEGREES"
TINY_ORDERS = (7, *range(2, 7), *range(8, 21))
INTERLEAVE_LENGTHS = range(4, 129)
MOST_DIVISORS = 24


@dataclass(frozen=True)
class Scheme:
    """number: spokes in a turn, the order of a tiny golden angle, spokes in an interleave, or
        degrees; None where the family has none, or it is left to the data.
    is_single: centre-out spokes turn by the golden angle of diameters, and not by twice that.
    wrap: diameters beyond this angle in radians, within a half turn, are played backwards, as by a
        sequence that keeps its angles within 180°.
    """

    family: str
    number: float | None = None
    is_single: bool = False
    wrap: float | None = None

    @classmethod
    def named(cls, name: str | None) -> Scheme | None:
        if not (found := NAME.fullmatch((name or "").lower())):
            return None
        family, *number = filter(None, found.groups())
        if number and family != "angle" and int(number[0]) < 1 + (family != "tiny_golden_angle"):
            raise InputError(f"The number in dataset.trajectory={name} is too small.")
        return cls(family, float(number[0]) if number else None)

    @property
    def name(self) -> str:
        return self.family + ("" if self.number is None else f"_{self.number:.12g}")

    @property
    def is_3d(self) -> bool:
        return self.family.startswith(("golden_means", "phyllotaxis"))

    @property
    def is_golden(self) -> bool:
        return self.family in ("golden_angle", "tiny_golden_angle")

    def variants(self, n_spokes: int, centre_out: bool) -> list[Scheme]:
        """The fully stated schemes that this one may mean, the likeliest first."""
        numbers: list[float | None] = [self.number]
        if self.number is None and self.family.startswith("uniform"):
            periods = [n for n in range(5, min(n_spokes // 2, 4096) + 1) if n_spokes % n == 0]
            numbers = [*periods[:MOST_DIVISORS], n_spokes]
        elif self.number is None and self.family.startswith("phyllotaxis"):
            numbers = [n for n in INTERLEAVE_LENGTHS if n_spokes % n == 0] or [*INTERLEAVE_LENGTHS]
        elif self.number is None and self.family == "tiny_golden_angle":
            numbers = [*TINY_ORDERS]
        singles = (False, True) if centre_out and self.is_golden else (False,)
        return [Scheme(self.family, number, single) for single in singles for number in numbers]

    def directions(self, numbers: np.ndarray, n_spokes: int, centre_out: bool) -> np.ndarray:
        """(len(numbers), 2 or 3), for the spokes of those numbers among `n_spokes`."""
        family, number = self.family, self.number or 1
        if family == "golden_means":
            return spokes.golden_means(numbers, centre_out)
        if family.startswith("phyllotaxis"):
            along_z = family.endswith("_si")
            return spokes.phyllotaxis(numbers, n_spokes, int(number), centre_out, along_z)
        if family.startswith("uniform"):
            turn = 2 * math.pi if centre_out or family == "uniform_full" else math.pi
            return spokes.turning(numbers % number, turn / number)
        if family == "small_golden_angle":
            return spokes.turning(numbers, spokes.SMALL_GOLDEN_ANGLE)
        if family == "angle":
            return spokes.turning(numbers, math.radians(self.number or 0))
        directions = spokes.golden_angles(numbers, centre_out and not self.is_single, int(number))
        if self.wrap is None:
            return directions
        angles = np.arctan2(directions[:, 1], directions[:, 0])
        return spokes.turning((angles - self.wrap) % np.pi + self.wrap - np.pi, 1)


class MissingTrajectory(InputError):
    """The scan holds no trajectory. `best_name` is the name that fits its data, if one does."""

    def __init__(self, message: str, best_name: str | None = None) -> None:
        super().__init__(message)
        self.best_name = best_name
