"""Listed scans, each taken through the same steps as the scan that a run reconstructs."""

from __future__ import annotations

import copy
import dataclasses
import logging
import math
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from mocoexp.errors import InputError
from mocoexp.models.breathing import Breathing
from mocoexp.models.unrolled import UnrolledNetwork
from mocoexp.prepare.acquisition import Acquisition
from mocoexp.prepare.preparation import prepare
from mocoexp.stages.base import Stage
from mocoexp.stages.learned.scan_lists import Source
from mocoexp.stages.learned.sorted_scan import Patches, SortedScan, fields_of

# The k-space and coil maps of a larger scan leave memory between its turns.
MOST_RESIDENT_VOXELS = 2**21

log = logging.getLogger(__name__)


class Population:
    """Prepares scans into a private temporary folder, which `close` removes.

    navigator, registration: unfitted stages, of the kind that does its work when attached.
    preparation: the arguments of `prepare`.
    """

    def __init__(
        self, navigator: Stage, registration: Stage | None, preparation: Mapping[str, Any]
    ) -> None:
        self.navigator, self.registration, self.preparation = navigator, registration, preparation
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._opened: dict[str, tuple[Acquisition, Breathing]] = {}

    def open(self, source: Source, n_axes: int, seed: int) -> tuple[Acquisition, Breathing]:
        if source.name not in self._opened:
            log.info("Preparing %s for the network.", source.name)
            self._folder = self._folder or tempfile.TemporaryDirectory(prefix="mocoexp-")
            folder = Path(self._folder.name, str(len(self._opened)))
            try:
                scan = dataclasses.replace(source.open(), truth=None)
                if len(scan.matrix) != n_axes:
                    raise InputError(
                        f"It is {len(scan.matrix)}D and the dataset is {n_axes}D. "
                        "A network serves only one of the two."
                    )
                # Only states matter here, and a binned scan's frames are its states.
                frames = 1 if scan.states is None else None
                data = prepare(scan, folder, frames=frames, seed=seed, **self.preparation)
                breathing = _run(self.navigator, data, {}, seed)["breathing"]
            except (InputError, TypeError) as error:
                raise InputError(f"The listed scan {source.name}: {error}") from error
            self._opened[source.name] = data, breathing
            rest(data)
        return self._opened[source.name]

    def sort(
        self,
        source: Source,
        n_axes: int,
        seed: int,
        device: torch.device,
        patches: Patches,
        first_network: UnrolledNetwork | None,
    ) -> SortedScan:
        """The scan on `device`; given a first network, aligned by the states that it makes."""
        data, breathing = self.open(source, n_axes, seed)
        scan = SortedScan(data.to(device), breathing, patches)
        if first_network is None or self.registration is None:
            return scan
        inputs = {"movie": scan.movie(first_network), "breathing": breathing}
        movie = _run(self.registration, data, inputs, seed)["movie"]
        return SortedScan(data, breathing, patches, fields_of(movie))

    def close(self) -> None:
        self._opened.clear()
        if self._folder is not None:
            self._folder.cleanup()
            self._folder = None


def rest(data: Acquisition) -> None:
    if math.prod(data.matrix) > MOST_RESIDENT_VOXELS:
        data.release()


def _run(stage: Stage, data: Acquisition, inputs: Mapping[str, Any], seed: int) -> dict[str, Any]:
    stage = copy.deepcopy(stage)
    stage.attach(data, inputs, seed)
    return stage.outputs()
