"""`mocoexp [overrides]`: one run or, with -m, a sweep. The flags are Hydra's own."""

from __future__ import annotations

import argparse
import difflib
import sys

import mocoexp
from mocoexp.cli.main import COMMANDS
from mocoexp.errors import InputError
from mocoexp.pipeline.config.composing import Composer, parse, plain_errors
from mocoexp.pipeline.config.hydra_internals import get_args_parser
from mocoexp.pipeline.run.running import asks_for_sweep, run_config


def main(arguments: list[str]) -> None:
    if "--version" in arguments:
        print(f"mocoexp {mocoexp.__version__}")
        return
    parser = get_args_parser()
    parser.prog, parser.usage = "mocoexp", "mocoexp [-m] [KEY=VALUE ...]; --help says more"
    options = parser.parse_intermixed_args(arguments)
    overrides = options.overrides
    if overrides and "=" not in overrides[0] and not overrides[0].startswith("~"):
        close = difflib.get_close_matches(overrides[0], COMMANDS, n=1)
        hint = f"Did you mean `mocoexp {close[0]}`?" if close else "See `mocoexp --help`."
        raise InputError(f"{overrides[0]!r} is neither a command nor KEY=VALUE. {hint}")
    if options.run and options.multirun:
        raise InputError("Give --run or --multirun, not both.")
    if options.experimental_rerun:
        raise InputError("`mocoexp repeat RUN OUT` runs a past job again, and needs no pickle.")
    composer = Composer(options.config_dir, options.config_name or "config", options.config_path)
    if _answer_question(composer, options, parser):
        return
    swept = [item.input_line for item in parse(overrides) if item.is_sweep_override()]
    if not (options.multirun or swept):
        try:
            config = composer.compose(overrides)
        except InputError:
            # The keys of a named sweep need not all suit the default method.
            if not asks_for_sweep(config := composer.compose_what_fits(overrides)):
                raise
        if not asks_for_sweep(config):
            run_config(composer, config)
            return

    from mocoexp.pipeline.sweep.running import run_sweep
    from mocoexp.pipeline.sweep.sweeps import Sweep

    sweep = Sweep(composer, overrides)
    if swept and not (options.multirun or asks_for_sweep(sweep.config)):
        raise InputError(
            f"{swept[0]} gives several values. Add -m to sweep over them, or write a list as [a,b]."
        )
    if status := run_sweep(sweep):
        sys.exit(status)


def _answer_question(
    composer: Composer, options: argparse.Namespace, parser: argparse.ArgumentParser
) -> bool:
    """Let Hydra act on a flag that runs nothing, if one was given."""
    hydra, name, overrides = composer.hydra, composer.config_name, options.overrides
    if options.cfg:
        composer.compose(overrides)  # for its hints
    with plain_errors():
        if options.help:
            hydra.app_help(name, parser, options)
        elif options.hydra_help:
            hydra.hydra_help(name, parser, options)
        elif options.cfg:
            hydra.show_cfg(name, overrides, options.cfg, options.package, options.resolve)
        elif options.info:
            hydra.show_info(options.info, name, overrides)
        elif options.shell_completion:
            try:
                hydra.shell_completion(name, overrides)
            except ValueError as error:
                raise InputError(f"{error}. See `mocoexp --hydra-help`.") from None
        else:
            return False
    return True
