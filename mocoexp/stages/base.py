"""What every optimisation stage has in common."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytorch_lightning as pl
import torch
from torch import Tensor, distributed

from mocoexp.errors import DivergedError, InputError
from mocoexp.prepare.sizes import Sizes, image_bytes

if TYPE_CHECKING:
    from mocoexp.models.movie import Movie
    from mocoexp.models.storage import Storable
    from mocoexp.prepare.acquisition import Acquisition


class Stage(pl.LightningModule):
    """One fit of a method, with its own optimiser.

    The pipeline constructs a stage from its YAML, calls `attach`, fits it with a Trainer and takes
    `outputs()`. `needs`, `uses` and `gives` name the models that it must have, takes if an
    earlier stage gave them, and hands on. A method's answer is the last `movie` given.

    An interrupted stage is built again, then restored to the end of an epoch. So all that changes
    during a fit lives in parameters, buffers or optimisers, and all randomness comes from
    `generator`. `training_step(batch, index)` gets a tensor of item numbers, and steps the
    optimiser itself.
    """

    needs: tuple[str, ...] = ()
    uses: tuple[str, ...] = ()
    gives: tuple[str, ...] = ("movie",)
    needs_time_order = False
    # False if the outputs do not depend on the run's scan, so that other scans may reuse them.
    reads_scan = True
    # True for a short finishing stage, which a callback for the method's last one passes over.
    is_finishing = False

    def __init__(self, epochs: int = 1, batch_size: int = 1) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.epochs = epochs
        self.batch_size = batch_size
        self.n_items = 1
        self.shares_items = False
        self.seed = 0
        self.terms: dict[str, Tensor] = {}
        self._n_recorded = 0

    def attach(self, data: Acquisition, inputs: Mapping[str, Any], seed: int) -> None:
        """Take the data and the earlier stages' models, which the stage is free to change."""
        self.data = data
        self.seed = seed
        self.build(inputs)

    def build(self, inputs: Mapping[str, Any]) -> None:
        """Make the models, on the CPU. Set `n_items`, the number of things an epoch visits.

        Set `shares_items` if processes may split them; else each process does the whole fit.
        """

    def training_step(self, batch: Tensor, index: int) -> None:
        """One step of the fit. A stage that only computes, in `build` or `outputs`, has none."""
        if type(self).configure_optimizers is not Stage.configure_optimizers:
            raise InputError(f"{type(self).__name__} has an optimiser, but no training_step.")

    def skip(self) -> None:
        """For `build`, if this scan leaves nothing to fit: `outputs()` is taken after no epoch."""
        self.epochs, self.shares_items = 0, False

    @property
    def is_skipped(self) -> bool:
        return self.epochs == 0

    def outputs(self) -> dict[str, Storable]:
        """The models named in `gives`, as they stand. Callbacks call it during the fit too."""
        raise NotImplementedError

    def footprint(self, sizes: Sizes) -> float:
        """The bytes that the fit will hold at its peak, for the memory check before any stage runs.

        It is called before `build`. By default it counts the data and a few images.
        """
        view = sizes.view(getattr(self, "resolution", 1.0), getattr(self, "max_size", None))
        return sizes.data_bytes(view) + 3 * image_bytes(view)

    def ignored_keys(self, given: set[str]) -> dict[str, str]:
        """Its keys that change nothing as it is set up, and why. Overriding one is refused.

        given: the models that earlier stages give. It is called before `build`.
        """
        return {}

    def preview(self) -> Movie | None:
        """The present estimate, for snapshots and early stopping."""
        return self.outputs().get("movie")  # type: ignore[return-value]

    def curves(self) -> dict[str, dict[str, Tensor]]:
        """Plots for the trackers once the fit ends: title to {label: (points,) values}."""
        return {}

    def input_files(self) -> list[Path]:
        """Files that it reads, beyond those that its keys name. It runs again when one changes."""
        return []

    def files(self) -> dict[str, bytes]:
        """Files for the run's folder once the fit ends, such as weights: name to content."""
        return {}

    def warnings(self) -> list[str]:
        """Reasons to doubt the fit once it ends: what was seen, the likely cause and the cure."""
        return []

    def generator(self, *labels: int | str) -> torch.Generator:
        """A CPU generator that depends only on the run's seed and the labels."""
        return torch.Generator().manual_seed(zlib.crc32(repr((self.seed, *labels)).encode()))

    def train_dataloader(self) -> Iterable[Tensor]:
        return _EpochBatches(self)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        """Item numbers index k-space on disk, so they stay on the host."""
        return batch

    def configure_optimizers(self) -> Any:
        return None

    @property
    def n_processes(self) -> int:
        """How many processes share this stage's items."""
        shared = self.shares_items and distributed.is_available() and distributed.is_initialized()
        return distributed.get_world_size() if shared else 1

    def sum_over_processes(self, tensors: Iterable[Tensor]) -> None:
        """Replace each tensor by its sum over the processes that share the items."""
        if self.n_processes > 1:
            for tensor in tensors:
                distributed.all_reduce(tensor)

    def record(self, **terms: Tensor) -> None:
        """Add a step's loss terms. Their means over the epoch are logged as `loss/NAME`."""
        for name, value in terms.items():
            self.terms[name] = self.terms.get(name, 0) + value.detach()
        self._n_recorded += 1

    def on_train_epoch_end(self) -> None:
        self.sum_over_processes(self.terms.values())
        count = max(self._n_recorded, 1) * self.n_processes
        means = {name: float(total) / count for name, total in self.terms.items()}
        self.terms, self._n_recorded = {}, 0
        self.end_epoch(means)

    def end_epoch(self, means: dict[str, float]) -> None:
        """Log the epoch's mean loss terms; a stage with work of its own to do extends this."""
        for name, mean in means.items():
            if not abs(mean) < float("inf"):
                raise DivergedError(
                    f"The {name} loss became {mean} in epoch {self.current_epoch + 1}. "
                    "Lower the stage's step or learning rate."
                )
            self.log(f"loss/{name}", mean)


class _EpochBatches:
    """A stage's items, shuffled anew for each epoch.

    Processes split each batch, so that an epoch has as many steps as with one, unless there are
    more processes than a batch has items. When the items do not divide, the first come twice.
    """

    def __init__(self, stage: Stage) -> None:
        self.stage = stage

    def __len__(self) -> int:
        return -(-self.stage.n_items // max(self.stage.batch_size, self.stage.n_processes))

    def __iter__(self) -> Iterator[Tensor]:
        stage, n_processes = self.stage, self.stage.n_processes
        generator = stage.generator("order", stage.current_epoch)
        order = torch.randperm(stage.n_items, generator=generator)
        if n_processes > 1:
            padded = torch.arange(-(-len(order) // n_processes) * n_processes) % len(order)
            order = order[padded][distributed.get_rank() :: n_processes]
        yield from order.tensor_split(len(self))
