"""Reconstruct a scan with a trained network."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any

import torch
from torch import Tensor

from mocoexp.constraints import Range, checked
from mocoexp.errors import InputError
from mocoexp.gating.schedule import gated_schedule
from mocoexp.models.aligned_states import ResolvedMovie
from mocoexp.models.breathing import REJECTED
from mocoexp.models.movie import Movie
from mocoexp.models.states import StateImages
from mocoexp.models.storage import Storable
from mocoexp.models.unrolled import UnrolledNetwork
from mocoexp.prepare.sizes import Sizes, image_bytes
from mocoexp.stages.base import Stage
from mocoexp.stages.learned.sorted_scan import Patches, SortedScan, fields_of


class InferenceStage(Stage):
    """Gives an image for each breathing state, from all of that state's readouts.

    aligned: use `aligned_network`, on states warped by the fields of the registration stage.
    exhaled_share: give one image instead, from that share of the readouts.
    """

    images: Tensor

    @checked
    def __init__(
        self,
        aligned: bool = False,
        exhaled_share: Annotated[float, Range(above=0, most=1)] | None = None,
        patches: Patches = None,
    ) -> None:
        super().__init__(epochs=1)
        self.aligned = aligned
        self.needs = ("breathing", *(("aligned_network", "movie") if aligned else ("network",)))
        self.exhaled_share = exhaled_share
        self.patches = patches

    def build(self, inputs: Mapping[str, Any]) -> None:
        self.network: UnrolledNetwork = inputs["aligned_network" if self.aligned else "network"]
        if self.network.n_axes != len(self.data.matrix):
            raise InputError(
                f"The network was trained in {self.network.n_axes}D and the scan is "
                f"{len(self.data.matrix)}D. Give other weights, or weights=null to train."
            )
        self.motion = inputs["movie"].motion if self.aligned else None
        fields = fields_of(inputs["movie"]) if self.aligned else None
        self.scan = SortedScan(self.data, inputs["breathing"], self.patches, fields)
        self.n_items = self.scan.n_states if self.exhaled_share is None else 1
        self.register_buffer("images", torch.zeros(self.n_items, *self.data.matrix, 2))

    def footprint(self, sizes: Sizes) -> float:
        n_kept = sizes.n_states * (1 + sizes.on_cpu * (sizes.n_phases > 1))
        return sizes.network_bytes() + (n_kept - 3) * image_bytes(sizes.matrix)

    def on_train_start(self) -> None:
        self.scan.make_starts(self.network)

    @torch.no_grad()
    def training_step(self, batch: Tensor, index: int) -> None:
        state, share = int(batch), self.exhaled_share
        readouts = None if share is None else self.scan.most_exhaled(share)
        image = self.scan.reconstruct(self.network, state, readouts)
        self.images[state] = torch.view_as_real(image[0])

    def outputs(self) -> dict[str, Storable]:
        images, n_frames = torch.view_as_complex(self.images), self.data.n_frames
        if (share := self.exhaled_share) is not None:
            gates = self.scan.signal <= self.scan.signal[self.scan.most_exhaled(share)].max()
            schedule = gated_schedule(gates & (self.scan.states != REJECTED), self.data)
            return {"movie": Movie(n_frames, StateImages(images, schedule))}
        states = StateImages(images, self.scan.schedule)
        return {"movie": (ResolvedMovie if self.aligned else Movie)(n_frames, states, self.motion)}
