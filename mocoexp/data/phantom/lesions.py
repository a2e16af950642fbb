"""Lesions of the liver, which look like the liver around them until contrast reaches them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from mocoexp.data.phantom.anatomy import Build, Layer

# For the largest lesion first: body coordinates from the top of the right diaphragm. All lie in the
# middle coronal plane, so that a slice and a volume's preview show them.
PLACES_MM = ((30.0, 0.0, 16.0), (38.0, 0.0, 49.0), (26.0, 0.0, -16.0))
LARGEST_MM = 26.0
VEIN_CLEARANCE_MM = 8.0


@dataclass(frozen=True)
class Lesion:
    """A ball whose arteries bring it a first pass of contrast, on top of the liver's own uptake.

    diameter_mm: in the scanner. centre, radii: in body coordinates (z, y, x).
    delay, rise: until the first pass arrives and from then to its peak, as fractions of the scan.
    peak: the signal that it adds, where liver is about 0.75.
    """

    diameter_mm: float
    centre: np.ndarray
    radii: np.ndarray
    delay: float
    rise: float
    peak: float

    def paint(self, organs: Layer) -> Tensor:
        """Clear the veins around it, which would pass for it. Gives its cover of each voxel."""
        veins = organs.fractions["right_blood"] * organs.blob(
            self.centre, self.radii + VEIN_CLEARANCE_MM
        )
        organs.fractions["right_blood"] -= veins
        organs.fractions["liver"] += veins
        return organs.blob(self.centre, self.radii)


def draw_lesions(
    diameters_mm: Sequence[float], build: Build, scale: np.ndarray, random: np.random.Generator
) -> list[Lesion]:
    """From the smallest to the largest. scale: (3,), body coordinates per mm of the scanner."""
    dome = np.array([build.dome, 0, -build.side])
    lesions = []
    for diameter_mm, place in zip(sorted(diameters_mm, reverse=True), PLACES_MM, strict=False):
        centre = dome + place + random.uniform(-1.5, 1.5, 3) * (1, 0, 1)
        # Each has its own timing, so that no single time course describes them all.
        delay, rise, peak = random.uniform((0.27, 0.12, 0.5), (0.35, 0.17, 0.6))
        lesions.append(Lesion(diameter_mm, centre, diameter_mm / 2 * scale, delay, rise, peak))
    return lesions[::-1]
