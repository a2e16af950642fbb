"""What an unrolled network is trained to do: the examples drawn from a scan, and their loss."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, Literal, NamedTuple

import torch
from torch import Tensor

from mocoexp.constraints import Count, Length, Range, Share, checked
from mocoexp.errors import InputError
from mocoexp.operators.solvers import conjugate_gradient, inner
from mocoexp.stages.common.data_term import DataTerm, weighted_energy
from mocoexp.stages.learned.sorted_scan import SortedScan

SMALLEST_ENERGY = 1e-20

Portion = Annotated[float, Range(above=0, most=1)]


class Example(NamedTuple):
    """Reconstruct the state `target` from `readouts`. loss: (1, *matrix) to a relative error."""

    target: int
    readouts: Tensor
    loss: Callable[[Tensor], Tensor]


class Objective:
    def make_targets(self, scan: SortedScan) -> None:
        """Do, before the first step, the work that all of a scan's examples share."""

    def draw(self, scan: SortedScan, generator: torch.Generator) -> Example:
        raise NotImplementedError


class Supervised(Objective):
    """Match a CG-SENSE image of the most exhaled readouts, from a random few of them.

    input_shares: the least and the most of those readouts that an example gets.
    consecutive: the share of examples whose readouts follow each other in time. Those cover k-space
        evenly, as a short scan does; a step learnt on random draws alone is too long for them.
    """

    @checked
    def __init__(
        self,
        proxy_share: Portion = 0.53,
        proxy_iterations: Count = 30,
        input_shares: Annotated[Sequence[Portion], Length(2, 2)] = (0.1, 0.1),
        consecutive: Share = 0.0,
    ) -> None:
        self.consecutive = consecutive
        self.proxy_share = proxy_share
        self.proxy_iterations = proxy_iterations
        self.least, self.most = input_shares
        if self.least > self.most:
            raise InputError(f"input_shares must be [least, most], not {list(input_shares)}.")

    @torch.no_grad()
    def make_targets(self, scan: SortedScan) -> None:
        problem = scan.problem(scan.most_exhaled(self.proxy_share), None)
        image = conjugate_gradient(problem.normal, problem.right_side, None, self.proxy_iterations)
        scan.proxy = image.cpu()

    def draw(self, scan: SortedScan, generator: torch.Generator) -> Example:
        assert scan.proxy is not None
        proxy = scan.proxy.to(scan.data.device)
        share = self.least * (self.most / self.least) ** float(torch.rand((), generator=generator))
        readouts = scan.most_exhaled(self.proxy_share)
        seen, _ = _split(readouts, share, generator)
        if self.consecutive and torch.rand((), generator=generator) < self.consecutive:
            first = int(torch.randint(len(readouts) - len(seen) + 1, (), generator=generator))
            seen = readouts.sort().values[first : first + len(seen)]
        energy = inner(proxy, proxy).sum().clamp(min=SMALLEST_ENERGY)
        return Example(0, seen, lambda image: inner(image - proxy, image - proxy).sum() / energy)


class SelfSupervised(Objective):
    """From a random share of a state's readouts, predict the rest.

    targets: all the states in turn, or only the most inhaled.
    """

    @checked
    def __init__(
        self,
        input_share: Annotated[float, Range(0.01, 0.99)] = 0.4,
        targets: Literal["all", "inhaled"] = "all",
    ) -> None:
        self.input_share = input_share
        self.targets = targets

    def draw(self, scan: SortedScan, generator: torch.Generator) -> Example:
        target = int(scan.depths.argmax())
        if self.targets == "all":
            target = int(torch.randint(scan.n_states, (), generator=generator))
        seen, unseen = _split(scan.readouts_of(target), self.input_share, generator)
        return Example(target, seen, partial(_kspace_error, scan, unseen))


def _split(readouts: Tensor, share: float, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Two disjoint parts at random, neither empty; a lone readout has to serve as both."""
    shuffled = readouts[torch.randperm(len(readouts), generator=generator)]
    count = min(max(1, round(share * len(readouts))), len(readouts) - 1)
    return shuffled[: max(1, count)], shuffled[count:]


def _kspace_error(scan: SortedScan, readouts: Tensor, image: Tensor) -> Tensor:
    terms = [DataTerm(scan.data, part) for part in scan.data.stream(scan.membership(readouts))]
    error = torch.stack([term.energy(image) for term in terms]).sum()
    energy = torch.stack([weighted_energy(term.kspace, term.weights) for term in terms]).sum()
    return error / energy.clamp(min=SMALLEST_ENERGY)
