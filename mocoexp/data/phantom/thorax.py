"""The moving body: where each tissue is, and how bright, at any time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from mocoexp.data.phantom.anatomy import (
    REFERENCE_FIELD_MM,
    TISSUES,
    WEIGHTINGS,
    Build,
    paint_organs,
    paint_wall,
)
from mocoexp.data.phantom.lesions import draw_lesions
from mocoexp.data.phantom.physiology import UPTAKE, Physiology

LEFT_LUNG_LAG_S = 0.2
N_TRACKS = 400
N_TISSUE_TRACKS, N_TISSUE_CANDIDATES = 48, 100_000
TISSUE_MARGIN_MM = 6.0


class Thorax:
    """A body that fills a field of view. Points are (D, N), in fields of view from its centre.

    matrix: the grid that tissues are painted on. edge: the half width of their edges, in voxels.
    """

    def __init__(
        self,
        matrix: Sequence[int],
        field_mm: Sequence[float],
        physiology: Physiology,
        random: np.random.Generator,
        *,
        edge: float,
        breathing_mm: float,
        heartbeat: bool,
        uptake: bool,
        weighting: str,
        lesions_mm: Sequence[float] = (),
    ) -> None:
        self.physiology, self.heartbeat = physiology, heartbeat
        self.axes = [0, 1, 2] if len(matrix) == 3 else [0, 2]
        self.field_mm = torch.tensor(field_mm)[:, None]
        self.reference_mm = torch.tensor(REFERENCE_FIELD_MM)[self.axes, None]
        self.excursion = breathing_mm * REFERENCE_FIELD_MM[0] / field_mm[0]
        self.build = Build.draw(random)
        variations = random.uniform(0.93, 1.07, len(TISSUES))
        signal = dict(zip(TISSUES, np.multiply(WEIGHTINGS[weighting], variations), strict=True))

        volume = tuple(matrix) if len(matrix) == 3 else (matrix[0], 1, matrix[1])
        edge_mm = edge * float((self.reference_mm[:, 0] / torch.tensor(matrix)).mean())
        wall, cavity = paint_wall(self.build, volume, edge_mm)
        organs = paint_organs(self.build, volume, edge_mm, random)
        scale = np.ones(3)
        scale[self.axes] = (self.reference_mm / self.field_mm)[:, 0]
        self.lesions = draw_lesions(lesions_mm, self.build, scale, random)
        self.lesion_covers = [lesion.paint(organs).reshape(*matrix) for lesion in self.lesions]
        wall_image, organ_image = (
            torch.stack(
                [signal[name] * fraction for name, fraction in layer.fractions.items()]
            ).sum(0)
            for layer in (wall, organs)
        )
        self.wall = torch.stack([wall_image * (1 - cavity), cavity]).reshape(2, *matrix)
        self.organs = organ_image.reshape(1, *matrix)
        self.lungs = organs.lungs.reshape(1, *matrix)
        self.lung = signal["lung"] * organs.fractions["lung"].reshape(*matrix)
        self.enhancing = {
            name: organs.fractions[name].reshape(*matrix) for name in UPTAKE if uptake
        }

    def image(self, points: Tensor, time_s: float) -> Tensor:
        """(N,): the signal at each point."""
        in_wall = self._wall_source(points, time_s)
        signal, cavity = self._read(self.wall, in_wall)
        inner = cavity.nonzero()[:, 0]
        organs = self._organ_signal(in_wall[:, inner], time_s)
        return signal.index_add(0, inner, cavity[inner] * organs)

    def field(self, points: Tensor, time_s: float) -> Tensor:
        """(D, N): the true displacement, which pulls the body at rest to these points."""
        in_wall = self._wall_source(points, time_s)
        is_organ = self._read(self.wall, in_wall)[1] > 0.5
        source = torch.where(is_organ, self._organ_source(in_wall, time_s), in_wall)
        return source / self.reference_mm - points

    def tracks(self, times_s: np.ndarray, random: np.random.Generator) -> Tensor:
        """(times, D, points): where points of the wall and the organs, spread evenly, are."""
        candidates = random.uniform(-0.5, 0.5, (len(self.axes), 8 * N_TRACKS))
        at_rest = torch.from_numpy(candidates).float() * self.reference_mm
        wall, cavity = self._read(self.wall, at_rest)
        stays = self._stays_in_sight(at_rest)
        kept = (stays | ((cavity < 0.01) & (wall > 0.1))).nonzero()[:N_TRACKS, 0]
        return self._follow(at_rest[:, kept], stays[kept], times_s)

    def tissue_tracks(self, times_s: np.ndarray, random: np.random.Generator) -> dict[str, Tensor]:
        """(times, D, points) in the purest part of each tissue that takes up contrast."""
        n_axes = len(self.axes)
        candidates = random.uniform(-0.5, 0.5, (n_axes, N_TISSUE_CANDIDATES))
        at_rest = torch.from_numpy(candidates).float() * self.reference_mm
        at_rest = at_rest[:, self._stays_in_sight(at_rest)]
        steps = TISSUE_MARGIN_MM * torch.cat([torch.eye(n_axes), -torch.eye(n_axes)])[..., None]
        tracks = {}
        for name, fraction in self.enhancing.items():
            pure = (fraction - sum(self.lesion_covers))[None]
            inside = at_rest[:, self._read(pure, at_rest)[0] > 0.5]
            if inside.shape[1]:
                purity = torch.cat([self._read(pure, inside + step) for step in steps]).mean(0)
                purest = inside[:, purity >= 0.9 * purity.max()]
                points = purest[:, torch.arange(N_TISSUE_TRACKS) % purest.shape[1]]
                tracks[name] = self._follow(points, torch.tensor(True), times_s)
        return tracks

    def lesion_paths(self, times_s: np.ndarray) -> Tensor:
        """(times, D, lesions): where the centre of each is."""
        centres = np.stack([lesion.centre[self.axes] for lesion in self.lesions], 1)
        return self._follow(torch.from_numpy(centres).float(), torch.tensor(True), times_s)

    def _stays_in_sight(self, at_rest: Tensor) -> Tensor:
        """Organs near the cavity's floor and the spine pass behind the wall as they descend."""
        lowered = at_rest.clone()
        lowered[0] += 0.6 * self.excursion
        return self._read(self.wall, at_rest)[1].minimum(self._read(self.wall, lowered)[1]) > 0.99

    def _follow(self, at_rest: Tensor, is_organ: Tensor, times_s: np.ndarray) -> Tensor:
        """(times, D, N): where the tissue with these body coordinates is."""
        tracks = []
        for time_s in times_s:
            points = at_rest / self.reference_mm
            for _ in range(25):
                source = self._wall_source(points, time_s)
                source = torch.where(is_organ, self._organ_source(source, time_s), source)
                points = points + 0.8 * (at_rest - source) / self.reference_mm
                if (at_rest - source).abs().max() < 0.01:
                    break
            tracks.append(points)
        return torch.stack(tracks)

    def regions(self) -> dict[str, tuple[tuple[float, ...], tuple[float, ...]]]:
        """Name to the (centre, size) of a box, in mm along the image axes."""
        scale = (self.field_mm / self.reference_mm)[:, 0].numpy()

        def in_mm(vector: Sequence[float] | np.ndarray) -> tuple[float, ...]:
            return tuple((np.asarray(vector)[self.axes] * scale).round(1).tolist())

        boxes = self.build.regions().items()
        return {name: (in_mm(centre), in_mm(size)) for name, (centre, size) in boxes}

    def _breath(self, time_s: float) -> float:
        return float(self.physiology.breathing(time_s))

    def _organ_signal(self, in_wall: Tensor, time_s: float) -> Tensor:
        # The lung's tissue spreads over a larger volume as it fills.
        stretch = self.excursion * self._breath(time_s) / (self.build.dome - self.build.apex)
        organs = torch.add(self.organs, self.lung, alpha=1 / (1 + stretch) - 1)
        return self._read(self._enhanced(organs, time_s), self._organ_source(in_wall, time_s))[0]

    def _enhanced(self, organs: Tensor, time_s: float) -> Tensor:
        for name, fraction in self.enhancing.items():
            organs = organs.add(fraction, alpha=self.physiology.enhancement(name, time_s))
        for lesion, cover in zip(self.lesions, self.lesion_covers, strict=True):
            first_pass = self.physiology.first_pass(time_s, lesion.delay, lesion.rise)
            organs = organs.add(cover, alpha=lesion.peak * first_pass)
        return organs

    def _wall_source(self, points: Tensor, time_s: float) -> Tensor:
        """Body coordinates at rest of the wall's tissue now at `points`."""
        pose = self.physiology.pose(time_s)
        rotation = pose[3:] if len(self.axes) == 3 else pose[3:] * (0, 1, 0)
        undo = Rotation.from_rotvec(rotation).as_matrix().T[np.ix_(self.axes, self.axes)]
        shifted = points * self.field_mm - torch.from_numpy(pose[self.axes, None]).float()
        source = torch.from_numpy(undo).float() @ shifted * (self.reference_mm / self.field_mm)
        return self._unswollen(source, time_s)

    def _unswollen(self, source: Tensor, time_s: float) -> Tensor:
        """The chest widens and its front rises, while the back stays on the table."""
        swell = self.excursion * self._breath(time_s) * torch.exp(-((source[0] / 130) ** 2))
        source[-1] /= 1 + swell / 1100
        if len(self.axes) == 3:
            back = self.build.half_size[1]
            source[1] = back + (source[1] - back) / (1 + swell / 700)
        return source

    def _organ_source(self, in_wall: Tensor, time_s: float) -> Tensor:
        """The same for the organs, which also slide along the wall and beat."""
        build, source = self.build, in_wall.clone()
        right, left = self._breath(time_s), 0.8 * self._breath(time_s - LEFT_LUNG_LAG_S)
        descent = self.excursion * (right + (left - right) * torch.sigmoid(source[-1] / 20))
        lung_depth, belly_depth = self._depths(source, descent)
        source[0] -= descent * (lung_depth - 0.6 * belly_depth**2)
        if self.heartbeat:
            offset = source - torch.from_numpy(build.left_ventricle[self.axes, None]).float()
            nearness = torch.exp(-offset.square().sum(0) / (1.1 * build.heart_radius) ** 2)
            source += 0.4 * self.physiology.contraction(time_s) * nearness * offset
        return source

    def _depths(self, in_wall: Tensor, descent: Tensor) -> tuple[Tensor, Tensor]:
        """How far down the lungs, and how far down the belly, each point lies: from 0 to 1."""
        build = self.build
        lung_depth = ((in_wall[0] - build.apex) / (build.dome - build.apex)).clamp(0, 1)
        return lung_depth, ((in_wall[0] - build.dome - 30) / 90).clamp(0, 1)

    def _read(self, channels: Tensor, source: Tensor) -> Tensor:
        """(C, N): (C, *matrix) painted channels at body coordinates."""
        sizes = torch.tensor(channels.shape[1:])[:, None]
        index = source * (sizes / self.reference_mm) + sizes // 2
        grid = (index * (2 / (sizes - 1)) - 1).flip(0).T
        grid = grid.reshape(*[1] * len(sizes), -1, len(sizes))
        values = torch.nn.functional.grid_sample(channels[None], grid, align_corners=True)
        return values.reshape(len(channels), -1)
