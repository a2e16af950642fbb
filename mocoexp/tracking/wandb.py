"""Weights & Biases, online or offline."""

from __future__ import annotations

import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from mocoexp.tracking.base import RunInfo, Tracker
from mocoexp.tracking.file_names import FileNames

START_TIMEOUT_S = 30
MOST_POINTS = 3000
# Only the service checks these, so an offline run would fail as late as its upload.
LONGEST_GROUP, LONGEST_JOB_TYPE = 128, 64

log = logging.getLogger(__name__)


class WandbTracker(Tracker):
    """One W&B run for each job. Each stage's values are plotted against `STAGE/epoch`."""

    def __init__(
        self,
        project: str = "mocoexp",
        entity: str | None = None,
        mode: Literal["online", "offline", "disabled"] | None = None,
        group: str | None = None,
        tags: Sequence[str] = (),
        pictures: bool = True,
    ) -> None:
        self.options = {"project": project, "entity": entity, "mode": mode, "tags": list(tags)}
        self.options["group"] = group and group[:LONGEST_GROUP]
        self.pictures = pictures
        self.run: Any = None
        self._stages: set[str] = set()

    def start(self, run: RunInfo) -> None:
        # Read when wandb is imported and when its service starts.
        os.environ["WANDB_ERROR_REPORTING"] = "false"
        import wandb

        offline = (self.options["mode"] or os.environ.get("WANDB_MODE")) in ("offline", "dryrun")
        settings = wandb.Settings(
            console="off",
            disable_code=True,
            disable_git=True,
            host="mocoexp",
            init_timeout=START_TIMEOUT_S,
            login_timeout=START_TIMEOUT_S,
            silent=True,
            x_disable_meta=True,
            x_disable_stats=True,
            x_save_requirements=False,
        )
        ours = {
            "WANDB_RUN_ID": ("id", run.id),
            "WANDB_NAME": (
                "name",
                f"{run.sweep}/{run.folder.name}" if run.sweep else run.folder.name,
            ),
            "WANDB_RUN_GROUP": ("group", (run.sweep or "")[:LONGEST_GROUP] or None),
            "WANDB_JOB_TYPE": ("job_type", str(run.settings["method"]["name"])[:LONGEST_JOB_TYPE]),
            "WANDB_DIR": ("dir", run.folder),
            "WANDB_RESUME": ("resume", None if offline else "allow"),
        }
        # An argument of `init` would overrule W&B's own variable, so these give way to it.
        options: dict[str, Any] = dict(p for name, p in ours.items() if not os.environ.get(name))
        options |= {name: value for name, value in self.options.items() if value}
        if "WANDB_SWEEP_ID" in os.environ:
            # An agent has chosen these, and has put the swept keys in the run's config.
            options |= {"id": None, "project": None, "entity": None}
        self._files = FileNames(run.settings)
        self.run = wandb.init(
            config=self._files.settings, reinit="create_new", settings=settings, **options
        )
        log.info("W&B run: %s", Path(self.run.dir).parent if offline else self.run.url)

    def scalars(self, stage: str, epoch: int, values: Mapping[str, float]) -> None:
        self._log(stage, epoch, values)

    def picture(self, stage: str, name: str, epoch: int, path: Path) -> None:
        import wandb

        if self.pictures:
            self._log(stage, epoch, {name: wandb.Image(str(path))})

    def curves(self, stage: str, title: str, lines: Mapping[str, list[float]]) -> None:
        # define_metric refuses a star anywhere but at the end, and a title may hold T2*.
        name = f"curves/{stage}/{title}".replace("*", "star")
        self.run.define_metric(f"{name}/*", step_metric=f"{name}/point", summary="none")
        n_points = max(map(len, lines.values()), default=0)
        for point in range(0, n_points, 1 + n_points // MOST_POINTS):
            row = {label: values[point] for label, values in lines.items() if point < len(values)}
            self.run.log({f"{name}/{key}": value for key, value in {"point": point, **row}.items()})

    def movie(self, path: Path) -> None:
        import wandb

        if self.pictures:
            self.run.log({"movie": wandb.Video(str(path), format="gif")})

    def metrics(self, values: Mapping[str, float]) -> None:
        self.run.log(dict(values))

    def warnings(self, sentences: Sequence[str]) -> None:
        text = self._files.hide("\n".join(sentences))
        self.run.summary.update({"n_warnings": len(sentences), "warnings": text})

    def finish(self, succeeded: bool) -> None:
        run, self.run = self.run, None
        if run is not None:
            run.finish(exit_code=0 if succeeded else 1)

    def _log(self, stage: str, epoch: int, values: Mapping[str, Any]) -> None:
        if stage not in self._stages:
            self._stages.add(stage)
            self.run.define_metric(f"{stage}/*", step_metric=f"{stage}/epoch")
        self.run.log(
            {f"{stage}/{name}": value for name, value in {"epoch": epoch, **values}.items()}
        )
