"""Run the tutorials as they are printed, and draw the manual's pictures from their results.

python tools/pictures.py [PAGE ...]. Runs are kept under outputs/tutorials, and are reused.
"""

from __future__ import annotations

import argparse
import contextlib
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf
from PIL import Image, ImageDraw, ImageFont

import mocoexp
from mocoexp.cli.main import main as command_line

ROOT = Path(__file__).resolve().parents[1]
PICTURES = ROOT / "docs" / "pictures"
TILE_WIDTH, GAP, LINE = 160, 8, 17
N_GREYS = 32


def follow(page: Path) -> dict[str, Any]:
    """Save a page's files and run its code, in the working folder. Gives its Python's names."""
    names: dict[str, Any] = {}
    blocks = re.findall(r"^```(sh|python|yaml)\n(.*?)^```", page.read_text(), re.DOTALL | re.M)
    for language, block in blocks:
        if file := re.search(r"^# (\S+\.(py|yaml))$", block, re.M):
            Path(file[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(file[1]).write_text(block)
        elif language == "python":
            exec(block, names)
        elif language == "sh":
            for line in block.replace("\\\n", " ").splitlines():
                if (words := shlex.split(line, comments=True)[1:]) != ["check"]:
                    print(f"$ {line}", flush=True)
                    command_line(words)
    return names


def row(
    images: Sequence[np.ndarray], captions: Sequence[str], white: Sequence[float]
) -> Image.Image:
    """Magnitudes side by side, at one size of voxel, each under its caption."""
    zoom = -(-TILE_WIDTH // max(image.shape[1] for image in images))
    height, width = (zoom * max(image.shape[axis] for image in images) for axis in (0, 1))
    top = GAP + LINE * max(len(caption.splitlines()) for caption in captions)
    sheet = Image.new("L", (len(images) * (width + GAP) + GAP, top + height + GAP))
    for index, (image, caption, level) in enumerate(zip(images, captions, white, strict=True)):
        greys = (255 * np.abs(image) / level).clip(0, 255).astype(np.uint8)
        tile = Image.fromarray(greys.repeat(zoom, 0).repeat(zoom, 1))
        middle = GAP + index * (width + GAP) + width // 2
        sheet.paste(tile, (middle - tile.width // 2, top + (height - tile.height) // 2))
        font = ImageFont.load_default(13)
        ImageDraw.Draw(sheet).text((middle, 4), caption, 255, font, "ma", align="center")
    return sheet


def brightest(image: np.ndarray) -> float:
    return float(np.percentile(np.abs(image), 99.5))


def few_greys(picture: Image.Image) -> Image.Image:
    """They look nearly the same, and halve the file."""
    step = 256 // N_GREYS
    return picture.convert("L").point(lambda grey: grey // step * 255 // (N_GREYS - 1))


def save_row(name: str, images: Sequence[np.ndarray], captions: Sequence[str]) -> None:
    sheet = row(images, captions, [brightest(image) for image in images])
    few_greys(sheet).save(PICTURES / f"{name}.png", optimize=True)


def save_smaller(name: str, path: str, width: int) -> None:
    with Image.open(path) as picture:
        picture.thumbnail((width, 10 * width))
        few_greys(picture).save(PICTURES / f"{name}.png", optimize=True)


def runs_by(sweep: str, key: str) -> list[tuple[Any, mocoexp.Result]]:
    """A sweep's results in the order of its jobs, each with its value of a key."""
    folders = sorted(Path("outputs", sweep).glob("[0-9]*"), key=lambda folder: int(folder.name))
    return [
        (OmegaConf.select(OmegaConf.load(folder / "config.yaml"), key), mocoexp.load(folder))
        for folder in folders
    ]


def first_movie(names: dict[str, Any]) -> None:
    still, movie = mocoexp.load("outputs/still")[0], mocoexp.load("outputs/chest")
    white = [brightest(movie[0])] * 2
    captions = ["gridding", "moco_joint"]
    frames = [few_greys(row([still, movie[t]], captions, white)) for t in range(16)]
    path = PICTURES / "first-movie.gif"
    frames[0].save(path, save_all=True, append_images=frames[1:], duration=200, loop=0)
    save_smaller("first-look", "look.png", 220)


def wrong_picture(names: dict[str, Any]) -> None:
    for sweep, key, caption in (
        ("angles", "dataset.trajectory", "{}"),
        ("sign", "dataset.conjugate", "conjugate={}"),
        ("cropped", "dataset.matrix", "matrix={}"),
        ("arms", "prepare.calibrate", "calibrate={}"),
        ("weight", "regulariser.image.weight", "weight={:g}"),
    ):
        values, results = zip(*runs_by(sweep, key), strict=True)
        captions = [caption.format(value).lower() for value in values]
        save_row(f"fault-{sweep}", [result[0] for result in results], captions)
    for flaw in ("delay", "spikes", "eddy_rad"):
        pair = [result[0] for size, result in runs_by("flaws", f"dataset.flaws.{flaw}") if size]
        save_row(f"fault-{flaw}", pair, ["calibrate=false", "calibrate=true"])


def sweep_and_compare(names: dict[str, Any]) -> None:
    runs = runs_by("lambda", "regulariser.image.weight")
    caption = "weight={:g}\nheld-out error {heldout_error:.3f}\nPSNR {psnr_db:.1f} dB"
    captions = [caption.format(weight, **result.metrics) for weight, result in runs]
    save_row("lambda-sweep", [result[4] for _, result in runs], captions)
    save_smaller("fair-comparison", "outputs/fair/picks.png", 600)


def extending(names: dict[str, Any]) -> None:
    save_smaller("own-motion", "outputs/mine.png", 600)


def paper(names: dict[str, Any]) -> None:
    mocoexp.figure("paper", "figure.png", labels=names["labels"])
    with Image.open("figure.png") as picture:
        picture.thumbnail((760, 7600))
        picture.convert("RGB").save(PICTURES / "paper.jpg", quality=85)


def operators(names: dict[str, Any]) -> None:
    data = [names[name] for name in ("kspace", "trajectory", "weights", "maps")]
    images = [names["truth"], names["reconstruct"](*data, 0 * names["fields"]), names["image"]]
    captions = ["the object", "with zero fields", "with the true fields"]
    save_row("operators", [image.numpy() for image in images], captions)


PAGES = {
    "tutorials/first-movie": first_movie,
    "tutorials/wrong-picture": wrong_picture,
    "tutorials/sweep-and-compare": sweep_and_compare,
    "tutorials/extending": extending,
    "tutorials/paper": paper,
    "operators": operators,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", metavar="PAGE", help=f"any of {', '.join(PAGES)}")
    for page in parser.parse_args().pages or PAGES:
        if page not in PAGES:
            parser.error(f"{page} has no pictures. Choose from {', '.join(PAGES)}.")
        folder = ROOT / "outputs" / "tutorials" / Path(page).name
        folder.mkdir(parents=True, exist_ok=True)
        sys.path.insert(0, str(folder))
        with contextlib.chdir(folder):
            PAGES[page](follow(ROOT / "docs" / f"{page}.md"))


if __name__ == "__main__":
    main()
