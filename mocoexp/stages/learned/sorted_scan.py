"""A scan with its readouts sorted into breathing states, as an unrolled network sees it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated

import torch
from torch import Tensor

from mocoexp.constraints import Count, Index, Length
from mocoexp.errors import InputError
from mocoexp.gating.schedule import schedule_of
from mocoexp.models.breathing import REJECTED, Breathing
from mocoexp.models.movie import Movie
from mocoexp.models.states import StateFields, StateImages
from mocoexp.models.unrolled import UnrolledNetwork
from mocoexp.operators.patches import automatic_grid
from mocoexp.operators.warping.fields import compose_fields, invert_fields
from mocoexp.operators.warping.splines import spline_filter
from mocoexp.operators.warping.warp import warp
from mocoexp.prepare.acquisition import Acquisition
from mocoexp.stages.common.data_term import NormalEquations

# None chooses by size, and 0 is plain back-propagation; else a count for all axes or for each.
Patches = Index | Annotated[Sequence[Count], Length(2, 3)] | None


def patch_grid(patches: Patches, matrix: Sequence[int]) -> Sequence[int] | None:
    if patches is None:
        return automatic_grid(matrix)
    if not isinstance(patches, Sequence):
        return [patches] * len(matrix) if patches else None
    if len(patches) != len(matrix):
        raise InputError(f"patches needs one number, or one for each of the {len(matrix)} axes.")
    return patches


def fields_of(movie: Movie) -> Tensor:
    """(states, D, *grid), from the movie that the registration stage gives."""
    if not isinstance(movie.motion, StateFields):
        raise InputError("A network for aligned states needs the registration stage before it.")
    return movie.motion.fields


class SortedScan:
    """Serves one network with the problems of one scan. What it keeps stays on the host.

    fields: (states, D, *grid), state(x) ≈ reference(x + field(x)). With them, the other states
        are warped onto the target before the network sees them.
    """

    def __init__(
        self,
        data: Acquisition,
        breathing: Breathing,
        patches: Patches = None,
        fields: Tensor | None = None,
    ) -> None:
        self.data = data
        self.grid = patch_grid(patches, data.matrix)
        self.n_states = breathing.n_states
        self.schedule = schedule_of(breathing, data)
        self.signal, self.states = breathing.signal.cpu(), breathing.state_of_readout.cpu()
        self.depths = torch.stack(
            [self.signal[self.states == state].mean() for state in range(self.n_states)]
        )
        self.fields = None if fields is None else (fields.cpu(), invert_fields(fields).cpu())
        self.proxy: Tensor | None = None
        self._starts: Tensor | None = None

    def readouts_of(self, state: int) -> Tensor:
        """A state's fitted readouts; if it has none, the scan's."""
        is_in = (self.states == state) & self.data.fitted
        return (is_in if is_in.any() else self.data.fitted).nonzero()[:, 0]

    def most_exhaled(self, share: float) -> Tensor:
        """That share of the readouts that are fitted and not rejected."""
        is_kept = (self.states != REJECTED) & self.data.fitted
        kept = (is_kept if is_kept.any() else self.data.fitted).nonzero()[:, 0]
        return kept[self.signal[kept].argsort(stable=True)[: max(1, round(share * len(kept)))]]

    def membership(self, readouts: Tensor) -> Tensor:
        return torch.zeros(self.data.n_readouts).index_fill_(0, readouts, 1)

    def problem(self, readouts: Tensor, weight_cap: float | None) -> NormalEquations:
        gain = int(self.data.fitted.sum()) / len(readouts)
        return NormalEquations(
            self.data, self.data.stream(self.membership(readouts)), gain, weight_cap
        )

    def others_of(self, target: int, network: UnrolledNetwork) -> list[int]:
        """The states that the first unroll sees beside the target. Too few are repeated."""
        others = [*range(target - 1, -1, -1), *range(target + 1, self.n_states)] or [target]
        nearest = sorted(others, key=lambda state: abs(self.depths[state] - self.depths[target]))
        count = network.n_phases - 1
        if network.order == "rolled":
            return ([state for state in others if state in nearest[:count]] * count)[:count]
        return (nearest * count)[:count]

    @torch.no_grad()
    def make_starts(self, network: UnrolledNetwork) -> Tensor | None:
        """Every state's first image, once; for aligned states, its spline coefficients."""
        if self._starts is None and network.n_phases > 1:
            self._starts = torch.empty(self.n_states, *self.data.matrix, dtype=torch.complex64)
            for state in range(self.n_states):
                problem = self.problem(self.readouts_of(state), network.weight_cap)
                image = network.start(problem.normal, problem.right_side)
                if self.fields is not None:
                    image = spline_filter(image, network.n_axes, -1)
                self._starts[state] = image[0].cpu()
        return self._starts

    def reconstruct(
        self, network: UnrolledNetwork, target: int, readouts: Tensor | None = None
    ) -> Tensor:
        """(1, *matrix): a state, from the given readouts or from all its own."""
        readouts = self.readouts_of(target) if readouts is None else readouts
        problem = self.problem(readouts, network.weight_cap)
        return network(problem.normal, problem.right_side, self._others(network, target), self.grid)

    @torch.no_grad()
    def movie(self, network: UnrolledNetwork) -> Movie:
        """Every state in turn as the target."""
        images = torch.cat([self.reconstruct(network, state) for state in range(self.n_states)])
        states = StateImages(images, self.schedule)
        return Movie(self.data.n_frames, states)

    def _others(self, network: UnrolledNetwork, target: int) -> Tensor | None:
        if (starts := self.make_starts(network)) is None:
            return None
        others, device = self.others_of(target, network), self.data.device
        images = starts[others].to(device)
        if self.fields is None:
            return images
        fields, inverses = self.fields
        to_reference = fields[[target] * len(others)].to(device)
        return warp(images, compose_fields(inverses[others].to(device), to_reference), order=3)
