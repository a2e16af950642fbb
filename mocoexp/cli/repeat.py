"""`mocoexp repeat RUN OUT`: a past run again, from the config in its folder."""

from __future__ import annotations

import argparse
import logging
from pathlib import Path

from omegaconf import OmegaConf

from mocoexp.errors import InputError
from mocoexp.pipeline.config.checking import check_values
from mocoexp.pipeline.config.composing import as_config, parse, plain_errors, resolve
from mocoexp.pipeline.config.effect import Effects
from mocoexp.pipeline.run.folder import RunFolder, read_record, read_settings, versions
from mocoexp.pipeline.run.process.logs import log_to_console
from mocoexp.pipeline.run.running import run_settings

log = logging.getLogger(__name__)


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "mocoexp repeat",
        description="Compute a past run afresh, with its recorded config and the same input. "
        "The config names code to run, so repeat only folders that you trust.",
    )
    parser.add_argument("run", type=Path, metavar="RUN", help="the past run's folder")
    parser.add_argument("out", metavar="OUT", help="the new run's folder")
    parser.add_argument(
        "overrides", nargs="*", metavar="KEY=VALUE", help="such as dataset.path=, if it has moved"
    )
    options = parser.parse_args(arguments)
    out = Path(options.out.removeprefix("hydra.run.dir="))
    if "=" in options.out and out == Path(options.out):
        parser.error("give the new run's folder before any KEY=VALUE")
    if out.resolve() == options.run.resolve():
        raise InputError("OUT must be a new folder, so that the past run stays as it is.")
    config = as_config(read_settings(options.run))
    record = read_record(options.run)
    # Reuse would prove nothing, and an upload is a choice that the user makes each time.
    config.cache_dir = None
    config.tracker = {"_target_": "mocoexp.tracking.base.Tracker"}
    OmegaConf.set_struct(config, True)
    for item in parse(options.overrides):
        key = item.key_or_group
        is_group = OmegaConf.is_dict(OmegaConf.select(config, key))
        if is_group or item.is_sweep_override() or item.is_delete():
            raise InputError(f"repeat takes single values only, not {item.input_line}.")
        with plain_errors():
            adding = item.is_add() or item.is_force_add()
            value = item.value()
            OmegaConf.update(config, key, value, force_add=adding)
    settings = resolve(config)
    check_values(settings)
    if idle := Effects(config, settings).idle(options.overrides):
        raise InputError(
            f"{next(iter(idle))} would change nothing: in a recorded config, each stage holds its "
            "own copy of the values that it uses. Give the key under stage.NAME."
        )
    log_to_console()
    past = RunFolder(options.run)
    past.record = record
    if past.has_changed("config.yaml"):
        log.warning("Its config.yaml was edited or damaged after the past run, so the two differ.")
    for name, now in versions().items():
        if (then := record.get("versions", {}).get(name, now)) != now:
            log.warning("The past run used %s %s, and this one uses %s.", name, then, now)
    overrides = [*record.get("overrides", []), *options.overrides]
    run_settings(settings, out, overrides, input_hash=record.get("input_hash"))
