"""`mocoexp [overrides]`: one run or, with -m, a sweep."""

from __future__ import annotations

import argparse
import difflib
import sys
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import JobStatus, run_job
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig

import mocoexp
from mocoexp.cli.main import COMMANDS
from mocoexp.errors import InputError
from mocoexp.pipeline.config.checking import check_values
from mocoexp.pipeline.config.composing import CONF, Composer, parse, plain_errors, resolve
from mocoexp.pipeline.config.hydra_internals import Callbacks
from mocoexp.pipeline.run.running import asks_for_sweep, run_settings

USAGE = """\
mocoexp [KEY=VALUE ...]              one run
       mocoexp -m KEY=A,B ...               a sweep
       mocoexp inspect PATH                 what a raw file holds, and how it will be read
       mocoexp report DIR... [--out FILE]   one HTML page that compares the runs under DIR
       mocoexp export RUN FORMAT...         frames, nifti, movie or extreme, from a finished run
       mocoexp repeat RUN OUT               a past run again, in a new folder
       mocoexp cache [clear]                what is kept for reuse"""

KEYS = """\
common keys:
  dataset=file dataset.path=P       a raw file or folder; the default is a built-in phantom
  dataset.frames, dataset.frame_s   the number of time frames, or their length
  dataset.holdout                   share of readouts kept out of the fit, to score it
  regulariser.image.weight          lambda; regulariser.field.weight is gamma
  stage.images.blocks               block widths in voxels, such as [8,16,32]
  effort                            multiplies every stage's epochs
  export=[frames]                   also write every frame to frames.h5
  hydra.run.dir=OUT                 the run's folder; the same command resumes in it

groups, chosen as GROUP=OPTION:
"""
SWEEP_KEYS = ("hydra.mode", "search.combinations")
GROUPS = "method dataset experiment regulariser/image regulariser/field tracker trainer search"


def main(arguments: list[str]) -> None:
    options = _parser().parse_intermixed_args(arguments)
    overrides = options.overrides
    if overrides and "=" not in overrides[0] and not overrides[0].startswith("~"):
        close = difflib.get_close_matches(overrides[0], COMMANDS, n=1)
        hint = f"Did you mean `mocoexp {close[0]}`?" if close else "See `mocoexp --help`."
        raise InputError(f"{overrides[0]!r} is neither a command nor KEY=VALUE. {hint}")
    composer = Composer(options.config_dir, options.config_name)
    if options.cfg:
        composer.compose(overrides)
        with plain_errors():
            composer.hydra.show_cfg(
                options.config_name, overrides, options.cfg, options.package, options.resolve
            )
        return
    if options.info:
        with plain_errors():
            composer.hydra.show_info(options.info, options.config_name, overrides)
        return
    swept = [item.input_line for item in parse(overrides) if item.is_sweep_override()]
    if not (options.multirun or swept) and (config := _single_run(composer, overrides)):
        _run_once(composer, config)
        return

    from mocoexp.pipeline.sweep.sweeps import Sweep

    sweep = Sweep(composer, overrides)
    if swept and not (options.multirun or asks_for_sweep(sweep.config)):
        raise InputError(
            f"{swept[0]} gives several values. Add -m to sweep over them, or write a list as [a,b]."
        )
    if status := sweep.run():
        sys.exit(status)


def _single_run(composer: Composer, overrides: list[str]) -> DictConfig | None:
    """The config, unless it describes a sweep, whose keys need not all suit the default method."""
    try:
        config = composer.compose(overrides)
    except InputError:
        shaping = [
            item.input_line or ""
            for item in parse(overrides)
            if composer.is_group(item) or item.key_or_group in SWEEP_KEYS
        ]
        if not asks_for_sweep(config := composer.compose(shaping)):
            raise
    return None if asks_for_sweep(config) else config


def _run_once(composer: Composer, config: DictConfig) -> None:
    # Hydra makes the folder before it calls us, so a wrong value should show earlier.
    config.hydra.mode = RunMode.RUN
    HydraConfig.instance().set_config(config)
    with plain_errors():
        folder = Path(config.hydra.run.dir).expanduser().absolute()
    settings = resolve(config)
    check_values(settings)
    overrides = list(config.hydra.overrides.task)
    if not (config.hydra.callbacks or config.hydra.job.chdir or config.hydra.job.env_set):
        run_settings(settings, folder, overrides)
        return
    context = HydraContext(composer.loader, callbacks := Callbacks(config))
    callbacks.on_run_start(config=config, config_name=composer.config_name)
    outcome = run_job(
        lambda _: run_settings(settings, folder, overrides), config, "hydra.run.dir", None, context
    )
    callbacks.on_run_end(config=config, config_name=composer.config_name, job_return=outcome)
    if outcome.status == JobStatus.FAILED:
        raise outcome._return_value


def _parser() -> argparse.ArgumentParser:
    groups = "".join(
        f"  {group}: {', '.join(sorted(file.stem for file in (CONF / group).glob('*.yaml')))}\n"
        for group in GROUPS.split()
    )
    parser = argparse.ArgumentParser(
        "mocoexp",
        USAGE,
        "Run, sweep and compare motion-corrected MRI reconstructions.",
        KEYS + groups,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
    add("-m", "--multirun", action="store_true", help="sweep over the values given as A,B,C")
    add("-c", "--cfg", choices=["job", "hydra", "all"], help="show the config instead of running")
    add("-p", "--package", metavar="KEY", help="with --cfg, show this part only")
    add("--resolve", action="store_true", help="with --cfg, fill in interpolations")
    add("-cd", "--config-dir", metavar="DIR", help="a folder with your own YAML files")
    add("-cn", "--config-name", default="config", metavar="NAME", help="another root config")
    topics = ["all", "config", "defaults", "defaults-tree", "plugins", "searchpath"]
    add("-i", "--info", nargs="?", const="all", choices=topics, metavar="TOPIC", help="ask Hydra")
    add("--version", action="version", version=f"mocoexp {mocoexp.__version__}")
    return parser
