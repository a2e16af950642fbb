"""A thorax at the end of a breath out, painted as two layers that can slide past each other.

Body coordinates are in mm of a reference field of view: z runs from head to foot, y from front to
back and x from the patient's right to left. A 2D phantom is the coronal plane y = 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

REFERENCE_FIELD_MM = (336.0, 252.0, 280.0)

TISSUES = ("air", "fat", "muscle", "bone", "lung", "liver", "spleen", "gut", "myocardium",
           "right_blood", "left_blood")  # fmt: skip
WEIGHTINGS = {
    "ute": (0, 0.9, 0.55, 0.3, 0.13, 0.75, 0.6, 0.42, 0.52, 0.85, 0.85),
    "bright_blood": (0, 0.8, 0.25, 0.12, 0.05, 0.33, 0.55, 0.65, 0.22, 1.0, 1.0),
    "dark_blood": (0, 1.0, 0.45, 0.2, 0.1, 0.55, 0.8, 0.35, 0.6, 0.2, 0.2),
}

Vector = Sequence[float] | np.ndarray


@dataclass(frozen=True)
class Build:
    """What differs from one body to the next. Lengths are in body coordinates.

    half_size: the trunk's half length, depth and width.
    apex, dome: z of the top of the lungs and of the right diaphragm.
    side: x of the middle of the left lung; the right one lies at -side.
    """

    half_size: np.ndarray
    apex: float
    dome: float
    side: float
    heart_centre: np.ndarray
    heart_radius: float

    @classmethod
    def draw(cls, random: np.random.Generator) -> Build:
        half_size = np.array([148.0, 98.0, 118.0]) * random.uniform(0.92, 1.03, 3)
        dome = random.uniform(22, 42)
        heart_centre = np.array([dome - 24, -14, 16]) + random.uniform(-4, 4, 3)
        apex, side = 26 - half_size[0], 0.47 * half_size[2]
        return cls(half_size, apex, dome, side, heart_centre, random.uniform(35, 41))

    def regions(self) -> dict[str, tuple[Vector, Vector]]:
        """Name to the (centre, size) of a box of one tissue, or across the diaphragm."""
        return {
            "lung": ((self.apex + 26, 0, -self.side), (16, 20, 16)),
            "liver": ((self.dome + 66, 0, -self.side + 6), (14, 24, 24)),
            "heart": (self.left_ventricle * (1, 0, 1), (14, 8, 10)),
            "aorta": ((self.apex + 52, 0, 14), (20, 8, 8)),
            "airway": ((self.apex + 14, 0, -8), (20, 8, 8)),
            "background": ((-156, 0, -124), (20, 240, 26)),
            "diaphragm": ((self.dome + 14, 0, -self.side), (76, 14, 14)),
        }

    def floor(self, y: Tensor | float, x: Tensor) -> Tensor:
        """The z of the diaphragm, at rest."""
        right = self.dome + ((x + self.side) ** 2 + y**2) / 130
        left = self.dome + 12 + ((x - self.side) ** 2 + y**2) / 130
        return torch.minimum(right, left)

    @property
    def defect_centre(self) -> np.ndarray:
        """The middle of the right lung."""
        return np.array([(self.apex + self.dome) / 2, 0, -self.side - 4])

    @property
    def left_ventricle(self) -> np.ndarray:
        return self.heart_centre + np.array([0.08, 0.2, 0.3]) * self.heart_radius


class Layer:
    """The fraction of each voxel that each tissue fills. Later strokes cover earlier ones.

    lungs: the fraction that lies in the lungs, be it air, vessel or nodule.
    """

    def __init__(self, matrix: Sequence[int], edge_mm: float, tissue: str) -> None:
        axes = [
            (torch.arange(n) - n // 2) * (field / n)
            for n, field in zip(matrix, REFERENCE_FIELD_MM, strict=True)
        ]
        self.z, self.y, self.x = axes[0][:, None, None], axes[1][:, None], axes[2]
        self.edge_mm = edge_mm
        self.fractions = {tissue: torch.ones(tuple(matrix))}
        self.lungs = torch.zeros(())

    def paint(self, tissue: str, cover: Tensor) -> None:
        for fraction in self.fractions.values():
            fraction *= 1 - cover
        self.lungs = self.lungs * (1 - cover)
        self.fractions[tissue] = self.fractions.get(tissue, 0) + cover

    def inside(self, distance_mm: Tensor) -> Tensor:
        """1 where the distance is negative and 0 where it is positive, with a soft edge."""
        ramp = (0.5 - distance_mm / (2 * self.edge_mm)).clamp(0, 1)
        return ramp * ramp * (3 - 2 * ramp)

    def blob(self, centre: Vector, radii: Vector, power: float = 2) -> Tensor:
        """An ellipsoid, or a rounded box when `power` is larger."""
        offsets = zip((self.z, self.y, self.x), centre, radii, strict=True)
        z, y, x = (((at - middle) / radius).abs() ** power for at, middle, radius in offsets)
        return self.inside(((z + y + x) ** (1 / power) - 1) * float(np.median(radii)))

    def trunk(self, half_size: Vector) -> Tensor:
        """An elliptic cylinder along z with rounded ends."""
        across = (self.y / half_size[1]) ** 2 + (self.x / half_size[2]) ** 2
        level = ((self.z / half_size[0]) ** 6 + across**3) ** (1 / 6)
        return self.inside((level - 1) * float(half_size[2]))

    def tubes(self, segments: Sequence[tuple[Vector, Vector, float]]) -> Tensor:
        """The union of capsules, each given by its start, end and radius."""
        cover = torch.zeros(len(self.z), len(self.y), len(self.x))
        axes = [axis.flatten().numpy() for axis in (self.z, self.y, self.x)]
        for first, last, radius in segments:
            start, span = np.array(first, float), np.subtract(last, first)
            extent = np.abs(span) / 2 + radius + self.edge_mm
            bounds = zip(axes, start + span / 2, extent, strict=True)
            box = tuple(slice(*np.searchsorted(at, (c - r, c + r))) for at, c, r in bounds)
            near = np.stack(
                np.meshgrid(*(at[part] for at, part in zip(axes, box, strict=True)), indexing="ij"),
                axis=-1,
            )
            along = ((near - start) @ span / (span @ span)).clip(0, 1)
            distance = np.linalg.norm(near - start - along[..., None] * span, axis=-1) - radius
            cover[box] = cover[box].maximum(self.inside(torch.from_numpy(distance).float()))
        return cover


def paint_wall(build: Build, matrix: Sequence[int], edge_mm: float) -> tuple[Layer, Tensor]:
    """Fat, muscle, ribs and spine; and the cavity that they enclose, from 0 to 1."""
    wall = Layer(matrix, edge_mm, "air")
    wall.paint("fat", wall.trunk(build.half_size))
    wall.paint("muscle", wall.trunk(build.half_size - 8))
    cavity = wall.trunk(build.half_size - 24)
    # Ribs slope down towards the front.
    ribs = wall.inside(((wall.z + 0.25 * wall.y) % 34 - 17).abs() - 6)
    cage = wall.inside((wall.z + 15).abs() - 90) * wall.trunk(build.half_size - 12)
    wall.paint("bone", ribs * cage)
    spine = wall.blob((0, build.half_size[1] - 36, 0), (build.half_size[0] - 30, 18, 18), 3)
    wall.paint("muscle", spine)
    wall.paint("bone", spine * wall.inside((wall.z % 28 - 14).abs() - 10))
    return wall, cavity * (1 - spine)


def paint_organs(
    build: Build, matrix: Sequence[int], edge_mm: float, random: np.random.Generator
) -> Layer:
    """All that fills the cavity. It is painted beyond it too, for what slides into view."""
    organs = Layer(matrix, edge_mm, "lung")
    side, dome, apex = build.side, build.dome, build.apex
    spread = np.array([1, float(matrix[1] > 1), 1])
    vessels = []
    for sign in (-1, 1):
        for rise in (-1.1, -0.1, 0.9):
            heading = np.array([rise, random.uniform(-0.7, 0.7), sign]) * spread
            vessels += _branches(np.array([dome - 68, 0, 18 * sign]), heading, spread, random)
    # No vessel crosses the boxes in which the lung and the diaphragm's edge are measured.
    parenchyma = organs.blob(build.regions()["lung"][0], (22, 20, 22), 4)
    parenchyma = parenchyma.maximum(organs.blob((dome - 5, 0, -side), (34, 18, 18), 4))
    organs.paint("right_blood", organs.tubes(vessels) * (1 - parenchyma))
    nodule = (apex + 30, 0, side) + random.uniform(-1, 1, 3) * (10, 25, 10) * spread
    organs.paint("muscle", organs.blob(nodule, [random.uniform(5, 8)] * 3))
    organs.lungs = torch.ones(())
    organs.paint("muscle", organs.blob((apex + 40, 5, 2), (110, 70, 25), 3))

    abdomen = organs.inside(build.floor(organs.y, organs.x) - organs.z)
    organs.paint("gut", abdomen)
    organs.paint("liver", abdomen * organs.blob((dome + 25, 0, -side), (62, 95, 78), 2.5))
    organs.paint("spleen", abdomen * organs.blob((dome + 48, 12, side + 20), (32, 42, 22)))
    organs.paint("air", organs.blob((dome + 40, -8, side - 20), (11, 18, 13)))
    veins = _branches(np.array([dome + 36, 0, -8]), np.array([0.03, 0, -1]), spread, random)
    organs.paint("right_blood", organs.tubes(veins) * abdomen * (1 - parenchyma))

    arch = [build.heart_centre * (1, 0, 1), (apex + 34, 0, 14), (apex + 30, 30, 18), (150, 34, 14)]
    organs.paint("left_blood", organs.tubes([(arch[i], arch[i + 1], 11) for i in range(3)]))
    radii = build.heart_radius * np.array([0.95, 1.0, 1.15])
    organs.paint("myocardium", organs.blob(build.heart_centre, radii))
    organs.paint(
        "right_blood",
        organs.blob(build.heart_centre - radii * (0, -0.1, 0.58), radii * (0.6, 0.6, 0.27)),
    )
    organs.paint("left_blood", organs.blob(build.left_ventricle, radii * (0.58, 0.55, 0.44)))
    fork = (apex + 40, 0, -8)
    airways = [((apex - 30, 0, -8), fork, 8.0), (fork, (apex + 62, 0, -26), 5.0)]
    organs.paint("air", organs.tubes(airways))
    return organs


def _branches(
    start: np.ndarray,
    heading: np.ndarray,
    spread: np.ndarray,
    random: np.random.Generator,
    radius: float = 4.5,
) -> list[tuple[Vector, Vector, float]]:
    """A vessel that forks until it is thinner than 2 mm; `spread` is 0 along a missing axis."""
    heading = heading / np.linalg.norm(heading)
    end = start + heading * radius * random.uniform(6, 9)
    segments: list[tuple[Vector, Vector, float]] = [(start, end, radius)]
    if radius > 2:
        bend = random.normal(size=3) * spread
        bend -= heading * (bend @ heading)
        bend *= random.uniform(0.4, 0.8) / np.linalg.norm(bend)
        for sign in (-1, 1):
            segments += _branches(end, heading + sign * bend, spread, random, 0.66 * radius)
    return segments
