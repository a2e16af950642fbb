"""TensorBoard event files, in `tensorboard/` of the run's folder."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from textwrap import indent

import yaml
from PIL import Image

from mocoexp.tracking.base import RunInfo, Tracker


class TensorBoardTracker(Tracker):
    """A resumed run adds a file to the same folder, which TensorBoard shows as one run."""

    def __init__(self) -> None:
        self._is_open = False

    def start(self, run: RunInfo) -> None:
        from torch.utils.tensorboard import SummaryWriter

        self.run = run
        self.writer = SummaryWriter(str(run.folder / "tensorboard"), flush_secs=5)
        self._is_open = True
        # Indented, so that Markdown shows it as it is.
        self.writer.add_text(
            "config", indent(yaml.safe_dump(run.settings, sort_keys=False), "    ")
        )

    def scalars(self, stage: str, epoch: int, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            self.writer.add_scalar(f"{stage}/{name}", value, epoch)

    def picture(self, stage: str, name: str, epoch: int, path: Path) -> None:
        self._add_image(f"{stage}/{name}", path, epoch)

    def curves(self, stage: str, title: str, lines: Mapping[str, list[float]]) -> None:
        for label, values in lines.items():
            for index, value in enumerate(values):
                self.writer.add_scalar(f"{stage}/{title}/{label}", value, index)

    def movie(self, path: Path) -> None:
        self._add_image("movie", path, 0)

    def metrics(self, values: Mapping[str, float]) -> None:
        from torch.utils.tensorboard.summary import hparams

        scores = {f"metrics/{name}": value for name, value in values.items()}
        settings = {
            key: value if isinstance(value, bool | int | float | str) else json.dumps(value)
            for key, value in self.run.flat_settings.items()
        }
        # SummaryWriter.add_hparams would put these in a second run.
        for summary in hparams(settings, scores):
            self.writer._get_file_writer().add_summary(summary)
        for name, value in scores.items():
            self.writer.add_scalar(name, value, 0)

    def warnings(self, sentences: Sequence[str]) -> None:
        if sentences:
            self.writer.add_text("warnings", indent("\n".join(sentences), "    "))

    def finish(self, succeeded: bool) -> None:
        if self._is_open:
            self._is_open = False
            self.writer.close()

    def _add_image(self, tag: str, path: Path, step: int) -> None:
        """Pass the file's own bytes, so that a GIF plays without a video encoder."""
        from tensorboard.compat.proto.summary_pb2 import Summary

        with Image.open(path) as file:
            width, height = file.size
        image = Summary.Image(
            height=height, width=width, colorspace=3, encoded_image_string=path.read_bytes()
        )
        summary = Summary(value=[Summary.Value(tag=tag, image=image)])
        self.writer._get_file_writer().add_summary(summary, step)
