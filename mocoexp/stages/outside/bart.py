"""BART's `pics`, run on the fitted readouts with this run's weights and coil maps."""

from __future__ import annotations

import logging
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np

from mocoexp.constraints import Count, NonNegative, checked
from mocoexp.data.readers.formats.bart import TIME
from mocoexp.errors import DivergedError, InputError
from mocoexp.models.movie import Movie
from mocoexp.models.storage import Storable
from mocoexp.prepare.sharing import write_for_bart
from mocoexp.prepare.sizes import Sizes
from mocoexp.stages.base import Stage
from mocoexp.stages.outside.external import as_images, as_model, series_bytes
from mocoexp.stages.outside.series_file import SeriesFile

# What follows `pics -R`. BART names a set of dimensions by its bits.
PENALTIES = {
    "locally_low_rank": "L:{space}:{space}:{weight}",
    "temporal_tv": "T:{time}:0:{weight}",
    "tv": "T:{space}:0:{weight}",
    "wavelet": "W:{space}:0:{weight}",
    "tikhonov": "Q:{weight}",
}

log = logging.getLogger(__name__)


class PicsStage(Stage):
    """epochs: BART's iterations. options: further arguments of `pics`, split as by a shell."""

    @checked
    def __init__(
        self,
        weight: NonNegative,
        penalty: Literal["locally_low_rank", "temporal_tv", "tv", "wavelet", "tikhonov"],
        epochs: Count = 100,
        options: str = "",
    ) -> None:
        super().__init__()
        self.weight, self.penalty, self.iterations = weight, penalty, epochs
        try:
            self.options = shlex.split(options)
        except ValueError as error:
            raise InputError(f"options must be arguments of `bart pics`: {error}.") from None

    def input_files(self) -> list[Path]:
        """Another version of BART may give another result."""
        return [Path(program)] if (program := shutil.which("bart")) else []

    def build(self, inputs: Mapping[str, Any]) -> None:
        data = self.data
        if (program := shutil.which("bart")) is None:
            raise InputError(
                "method=bart_pics needs the program bart on the PATH. Install it, as with `apt "
                "install bart`; or use export=[kspace] here and method=external for its result."
            )
        flags = {"space": 2 ** len(data.matrix) - 1, "time": 2**TIME}
        penalty = PENALTIES[self.penalty].format(weight=self.weight, **flags)
        arguments = ["pics", "-S", "-e", f"-i{self.iterations}", "-R", penalty, *self.options]
        arguments += ["-t", "traj", "-p", "pattern", "ksp", "maps", "images"]
        self.command = shlex.join(["bart", *arguments])
        log.info("%s", self.command)
        with tempfile.TemporaryDirectory(prefix="mocoexp-") as folder:
            write_for_bart(Path(folder), data)
            done = subprocess.run(
                [Path(program).absolute(), *arguments],
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                encoding="utf-8",
                errors="replace",
            )
            self.printed = done.stdout
            if done.returncode or not Path(folder, "images.hdr").exists():
                raise InputError(
                    f"`{self.command}` failed with the status {done.returncode}. Check its "
                    f"options, and the free memory. BART's last words:\n{done.stdout[-600:]}"
                )
            values = SeriesFile(f"{folder}/images.cfl", "images").images(data.n_frames, data.matrix)
        if not np.isfinite(values).all():
            raise DivergedError(f"`{self.command}` gave NaN. Try another penalty or weight.")
        self.movie = Movie(data.n_frames, as_model(as_images(values, f"`{self.command}`")))

    def footprint(self, sizes: Sizes) -> float:
        """BART holds each coil's image of every frame, also on a grid twice as wide."""
        return series_bytes(sizes, copies=6 + (2 + 2 ** len(sizes.matrix)) * sizes.n_coils)

    def outputs(self) -> dict[str, Storable]:
        return {"movie": self.movie}

    def files(self) -> dict[str, bytes]:
        return {"bart.log": f"{self.command}\n{self.printed}".encode()}

    def to(self, *arguments: Any, **options: Any) -> PicsStage:
        """There is nothing to fit, so a GPU is spared the series."""
        return self
