"""`mocoexp inspect PATH`: what a raw file holds, and how it will be read."""

from __future__ import annotations

import argparse
import re
import shlex
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from mocoexp.data.readers.schemes.names import MissingTrajectory
from mocoexp.data.reading import read_scan, source_files
from mocoexp.data.scan import Scan
from mocoexp.errors import InputError

SUGGESTED_FRAME_S = 0.5


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "mocoexp inspect", description="Say what a raw file holds, and how it will be read."
    )
    parser.add_argument("path", metavar="PATH", help="a raw file or folder")
    parser.add_argument("keys", metavar="dataset.KEY=VALUE", nargs="*", help="as for a run")
    parser.add_argument(
        "--picture", metavar="FILE.png", type=Path, help="draw a gridded image and the trajectory"
    )
    given = parser.parse_intermixed_args(arguments)
    keys = dict(map(parse_key, given.keys))
    path = parse_key(given.path)[1] if given.path.startswith("dataset.path=") else given.path
    try:
        scan = read_scan(path, **keys)
    except MissingTrajectory as missing:
        if missing.best_name is None:
            raise
        print(f"There is no trajectory. The name that fits the data best is {missing.best_name}.\n")
        keys["trajectory"] = missing.best_name
        scan = read_scan(path, **keys)
    for label, text in summary(scan).items():
        print(f"{label:<12}{text}")
    print("\nHow it is read (the key in brackets overrides):")
    print(*(f"  {note}" for note in scan.notes), sep="\n")
    for warning in scan.warnings:
        print(f"Warning: {warning}")
    print(f"\nTo reconstruct it:\n  {run_command(path, keys, scan)}")
    if given.picture is not None:
        _draw(given.picture, scan, source_files(path, **keys))
        print(f"\nPicture: {given.picture}")


def parse_key(argument: str) -> tuple[str, Any]:
    """A Hydra override's key and value, without the time it takes to import Hydra."""
    key, is_pair, text = argument.partition("=")
    key = key.lstrip("+").removeprefix("dataset.")
    if not is_pair or (key == "path" and not argument.startswith("dataset.path=")):
        raise InputError(f"Expected dataset.KEY=VALUE, not {argument!r}. Quote a path with spaces.")
    if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text):
        return key, int(text) if text.lstrip("+-").isdigit() else float(text)
    if text.lower() in ("null", "false", "true") or text.startswith("["):
        try:
            return key, yaml.safe_load(text.lower() if text.isalpha() else text)
        except yaml.YAMLError as error:
            raise InputError(f"Cannot read the list in {argument!r}. Write it as [1,2].") from error
    return key, text[1:-1] if len(text) > 1 and text[0] == text[-1] in "'\"" else text


def summary(scan: Scan) -> dict[str, str]:
    n_coils, n_readouts, n_samples = scan.kspace.shape
    megabytes = 8e-6 * n_coils * n_readouts * n_samples
    size = f"{megabytes:.1f} MB" if megabytes < 1000 else f"{megabytes / 1000:.1f} GB"
    extras = {
        "density weights": None if scan.weights_are_marks else scan.weights,
        "coil maps": scan.maps,
        "calibration scan": scan.calibration,
        "noise scan": scan.noise,
        "breathing trace": scan.belt,
        "ECG": scan.ecg_s,
        "orientation": scan.directions,
        "truth": scan.truth,
    }
    timing = "unknown: give dataset.tr_s"
    if scan.tr_s:
        timing = f"a readout every {1000 * scan.tr_s:.4g} ms, {n_readouts * scan.tr_s:.4g} s in all"
    return {
        "K-space": f"{n_coils} coil{'s' * (n_coils != 1)} × {n_readouts} readouts × {n_samples} "
        f"samples ({size})",
        "Matrix": " × ".join(map(str, scan.recon_matrix or scan.matrix))
        + ("" if scan.matrix_is_fixed else ", before the automatic field of view"),
        "Voxels": " × ".join(f"{size:.4g}" for size in scan.voxel_mm) + " mm"
        if scan.voxel_mm
        else "unknown: give dataset.voxel_mm",
        "Timing": timing,
        "Also holds": ", ".join(name for name, part in extras.items() if part is not None)
        or "nothing",
    }


def run_command(path: str, keys: dict[str, Any], scan: Scan) -> str:
    """A command for a POSIX shell, with Hydra's quoting inside the shell's."""
    keys = {"path": str(Path(path).expanduser().absolute()), **keys}
    n_readouts = scan.kspace.shape[1]
    if not (keys.get("frames") or keys.get("frame_s")):
        by_time = round(n_readouts * scan.tr_s / SUGGESTED_FRAME_S) if scan.tr_s else 0
        by_count = min(500, n_readouts // (20 if len(scan.matrix) == 2 else 100))
        # Cartesian lines come in an order that leaves a short frame without the centre of k-space.
        is_cartesian = np.count_nonzero(np.ptp(scan.trajectory[:64], axis=1).max(0) > 0.01) < 2
        suggested = 1 if is_cartesian else min(max(by_time or by_count, 1), n_readouts)
        keys["frames"] = scan.n_frames or suggested
    # Time-resolved methods need time order, and more than one frame.
    method = "moco_mslr"
    if scan.states is not None or keys.get("frames") == 1:
        method = "cg_sense" if scan.states is None else "xd_grasp"
    overrides = [f"dataset.{key}={_for_hydra(value)}" for key, value in keys.items()]
    return shlex.join(["mocoexp", f"method={method}", "dataset=file", *overrides])


def _for_hydra(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_for_hydra, value))}]"
    if not isinstance(value, str):
        return "null" if value is None else str(value).lower()
    if re.fullmatch(r"[A-Za-z/_][\w/.:-]*", value, re.ASCII) and value not in ("inf", "nan"):
        return value
    value = re.sub(r"(\\*)\$\{", r"\1\1\\${", value)  # text, and not an interpolation
    return '"' + re.sub(r'(\\*)("|\Z)', lambda m: 2 * m[1] + '\\"' * len(m[2]), value) + '"'


def _draw(picture: Path, scan: Scan, inputs: list[Path]) -> None:
    from mocoexp.analysis.first_look import write_first_look

    if picture.suffix.lower() != ".png" or picture.resolve() in map(Path.resolve, inputs):
        raise InputError(f"--picture needs a file name that ends in .png, not {picture}.")
    try:
        write_first_look(picture, scan)
    except OSError as error:
        raise InputError(f"Cannot write {picture}: {error.strerror or error}.") from error
