"""Train an unrolled network, or take one from a file."""

from __future__ import annotations

import json
import logging
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import clip_grad_norm_, parameters_to_vector
from torch.optim.lr_scheduler import LambdaLR

from mocoexp.constraints import Count, Index, NonNegative, checked
from mocoexp.errors import InputError
from mocoexp.models.movie import Movie
from mocoexp.models.storage import Storable
from mocoexp.models.unrolled import UnrolledNetwork
from mocoexp.models.weights_file import FILE_NAME, encode_weights, read_weights
from mocoexp.prepare.sizes import Sizes, image_bytes
from mocoexp.stages.base import Stage
from mocoexp.stages.learned.objectives import Objective, Supervised
from mocoexp.stages.learned.population import Population, rest
from mocoexp.stages.learned.scan_lists import ScanLists, Source
from mocoexp.stages.learned.sorted_scan import Patches, SortedScan, fields_of, patch_grid

EXAMPLES_PER_SCORE = 4
WARM_UP_SHARE = 0.05

log = logging.getLogger(__name__)


class TrainingStage(Stage):
    """Gives `network` or, with a `registration`, `aligned_network`.

    An item is one random example, and processes average their gradients. With validation scans,
    the epoch that did best on them is kept. conf/stage/training.yaml explains the arguments.
    """

    best: Tensor
    best_loss: Tensor

    @checked
    def __init__(
        self,
        network: Callable[..., UnrolledNetwork],
        objective: Objective,
        optimiser: Callable[..., torch.optim.Optimizer],
        scans: ScanLists,
        navigator: Stage,
        preparation: Mapping[str, Any] | None = None,
        registration: Stage | None = None,
        weights: str | None = None,
        phases: Index | None = 1,
        patches: Patches = None,
        epochs: Count = 20,
        steps_per_epoch: Count = 20,
        strength_rate: NonNegative = 0.02,
        decay: bool = True,
        clip: NonNegative | None = None,
    ) -> None:
        super().__init__(epochs)
        if isinstance(objective, Supervised) and phases != 1:
            raise InputError("Other states would give a supervised target away. Set phases=1.")
        self.make_network, self.make_optimiser, self.objective = network, optimiser, objective
        self.scans = scans
        self.population = Population(navigator, registration, preparation or {})
        self.phases = phases
        self.patches = patches
        self.steps_per_epoch = steps_per_epoch
        self.strength_rate = strength_rate
        self.decay = decay
        self.clip = clip
        self.is_aligned = registration is not None
        self.role = "aligned_network" if self.is_aligned else "network"
        self.gives = (self.role,)
        self.weights = weights
        self.reads_scan = weights is None and not scans.train
        self.needs = ("network",) * self.is_aligned
        if self.reads_scan:
            self.needs += ("breathing", "movie") if self.is_aligned else ("breathing",)
        if weights is not None:
            self._load(weights)
        self.scores: dict[str, Any] = {}
        self._sorted: dict[str, SortedScan] = {}

    def build(self, inputs: Mapping[str, Any]) -> None:
        self.first_network = inputs["network"].requires_grad_(False) if self.is_aligned else None
        if self.weights is not None:
            self.network, self.epochs = self._load(self.weights), 1
            return
        n_axes = len(self.data.matrix)
        if self.reads_scan:
            breathing = inputs["breathing"]
            fields = fields_of(inputs["movie"]) if self.is_aligned else None
            self.own = SortedScan(self.data, breathing, self.patches, fields)
        else:
            _, breathing = self.population.open(self.scans.train[0], n_axes, self.seed)
        n_phases = self.phases or max(2, breathing.n_states)
        self.network = self.make_network(n_axes=n_axes, n_phases=n_phases)
        self.network.randomise(self.generator("network"))
        self.register_buffer("best", parameters_to_vector(self.network.parameters()).detach())
        self.register_buffer("best_loss", torch.tensor(math.inf))
        self.n_items, self.shares_items = self.steps_per_epoch, True

    def ignored_keys(self, given: set[str]) -> dict[str, str]:
        keys = ("epochs", "steps_per_epoch", "optimiser", "strength_rate", "decay", "clip")
        return dict.fromkeys(keys if self.weights else (), "given weights are not trained")

    def footprint(self, sizes: Sizes) -> float:
        if self.weights is not None:
            return 0
        view = sizes.matrix
        network, grid = self.make_network(n_axes=len(view)), patch_grid(self.patches, view)
        n_hidden, n_voxels = network.layers - 1, math.prod(view)
        n_images = 3 + network.unrolls + sizes.on_cpu * sizes.n_states * (sizes.n_phases > 1)
        if grid is None:
            n_hidden *= max(1, network.unrolls)
            n_images += 4 * network.unrolls * network.iterations * (network.consistency == "cg")
        else:
            sides = zip(view, grid, strict=True)
            n_voxels = math.prod(min(n, n // count + 2 * network.layers) for n, count in sides)
        # The backward pass holds three more layers of features at a time.
        features = 4 * (n_hidden + 3) * network.width * n_voxels
        # They are never held together with SENSE's grid.
        features = max(features - 4 * image_bytes(view), 0)
        return sizes.network_bytes() + n_images * image_bytes(view) + features

    def configure_optimizers(self) -> Any:
        if self.weights is not None:
            return None
        strength = self.network.log_strength
        others = [parameter for parameter in self.network.parameters() if parameter is not strength]
        optimiser = self.make_optimiser(
            [{"params": others}, {"params": [strength], "lr": self.strength_rate}]
        )
        self.n_steps = self.epochs * len(self.train_dataloader())  # type: ignore[arg-type]
        self.schedule = LambdaLR(optimiser, self._share_of_rate)
        return optimiser

    def on_train_start(self) -> None:
        if self.weights is not None:
            log.info("The %s is read from %s.", self.role.replace("_", " "), self.weights)
            return
        self.schedule.last_epoch = self.current_epoch * self.n_steps // self.epochs  # if resumed
        if self.reads_scan:
            self._make_ready(self.own)
        self.examples_from = [self._scan(source) for source in self.scans.train] or [self.own]
        # A faulty scan must not show only when the training is over.
        for source in (*self.scans.validation, *self.scans.test) * self.trainer.is_global_zero:
            self.population.open(source, self.network.n_axes, self.seed)

    def training_step(self, batch: Tensor, index: int) -> None:
        if self.weights is not None:
            return
        generator = self.generator("example", self.current_epoch, int(batch))
        step = self.current_epoch * self.n_items + int(batch)
        scan = self.examples_from[step % len(self.examples_from)]
        example = self.objective.draw(scan, generator)
        loss = example.loss(scan.reconstruct(self.network, example.target, example.readouts))
        self.network.zero_grad()
        loss.backward()
        self._step()
        self.record(data=loss)
        if len(self.examples_from) > 1:
            rest(scan.data)

    def end_epoch(self, means: dict[str, float]) -> None:
        if self.weights is not None:
            return
        if self.scans.validation and self.trainer.is_global_zero:
            losses = [self._score(source) for source in self.scans.validation]
            loss = means["validation"] = sum(losses) / len(losses)
            if loss < float(self.best_loss):
                self.best_loss.fill_(loss)
                self.best.copy_(parameters_to_vector(self.network.parameters()).detach())
        super().end_epoch(means)
        self.log("strength", float(self.network.log_strength.detach().exp()))

    @torch.no_grad()
    def on_train_end(self) -> None:
        if self.weights is not None or not self.trainer.is_global_zero:
            return
        if self.scans.validation:
            parameters = list(self.network.parameters())
            parts = self.best.split([parameter.numel() for parameter in parameters])
            for parameter, part in zip(parameters, parts, strict=True):
                parameter.copy_(part.view_as(parameter))
            self.scores["validation_loss"] = float(self.best_loss)
        for source in self.scans.test:
            loss, gridded = self._score(source), self._score(source, gridded=True)
            gain_db = 10 * math.log10(max(gridded, 1e-20) / max(loss, 1e-20))
            self.scores.setdefault("test", {})[source.name] = {"loss": loss, "gain_db": gain_db}
            log.info("Test on %s: loss %.4g, %.2f dB below gridding's.", source.name, loss, gain_db)

    def teardown(self, stage: str) -> None:
        self.population.close()

    def outputs(self) -> dict[str, Storable]:
        return {self.role: self.network}

    def preview(self) -> Movie | None:
        return self.own.movie(self.network) if self.reads_scan else None

    def curves(self) -> dict[str, dict[str, Tensor]]:
        gains = [score["gain_db"] for score in self.scores.get("test", {}).values()]
        return {"Test scans": {"gain over gridding, dB": torch.tensor(gains)}} if gains else {}

    def files(self) -> dict[str, bytes]:
        """For the run's folder. An aligned network is useless without the first, so has both."""
        networks = {self.role: self.network}
        if self.first_network is not None:
            networks["network"] = self.first_network
        files = {FILE_NAME: encode_weights(networks)}
        if self.scores:
            files[f"{self.role}_scores.json"] = json.dumps(self.scores, indent=1).encode()
        return files

    def _load(self, path: str) -> UnrolledNetwork:
        network = read_weights(path).get(self.role)
        if network is None:
            raise InputError(
                f"{path} has no {self.role.replace('_', ' ')}. Give weights from a run of the "
                "same method, or weights=null to train."
            )
        wanted = (self.make_network(n_axes=2).consistency, self.phases == 1)
        if (network.consistency, network.n_phases == 1) != wanted:
            raise InputError(
                f"{path} was trained by another method: its network has {network.consistency} "
                f"consistency and sees {network.n_phases} state(s). Run it with that method."
            )
        return network

    def _make_ready(self, scan: SortedScan) -> SortedScan:
        self.objective.make_targets(scan)
        scan.make_starts(self.network)
        rest(scan.data)
        return scan

    def _scan(self, source: Source) -> SortedScan:
        if source.name not in self._sorted:
            arguments = (self.network.n_axes, self.seed, self.device, self.patches)
            scan = self.population.sort(source, *arguments, self.first_network)
            self._sorted[source.name] = self._make_ready(scan)
        return self._sorted[source.name]

    def _step(self) -> None:
        parameters: Sequence[Tensor] = list(self.network.parameters())
        gradients = [p.grad for p in parameters if p.grad is not None]
        self.sum_over_processes(gradients)
        for gradient in gradients:
            gradient /= self.n_processes
        if self.clip:
            clip_grad_norm_(parameters, self.clip)
        self.optimizers().step()  # type: ignore[union-attr]
        self.schedule.step()

    def _share_of_rate(self, step: int) -> float:
        done = min((step + 0.5) / self.n_steps, 1)
        return min(done / WARM_UP_SHARE, 1, 2 - 2 * done) if self.decay else 1

    @torch.no_grad()
    def _score(self, source: Source, gridded: bool = False) -> float:
        """The mean loss on a few examples, which are the same every time."""
        scan, total = self._scan(source), 0.0
        for number in range(EXAMPLES_PER_SCORE):
            example = self.objective.draw(scan, self.generator("score", number))
            if gridded:
                image = scan.problem(example.readouts, None).right_side
            else:
                image = scan.reconstruct(self.network, example.target, example.readouts)
            total += float(example.loss(image))
        rest(scan.data)
        return total / EXAMPLES_PER_SCORE
