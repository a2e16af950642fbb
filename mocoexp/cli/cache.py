"""`mocoexp cache`: see or clear what is kept for reuse."""

from __future__ import annotations

import argparse
from datetime import datetime
from pathlib import Path

from mocoexp.pipeline.cache.store import Cache, size_of
from mocoexp.pipeline.config.locations import default_cache_dir

DAY_S = 86400


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("mocoexp cache", description="See or clear the stage cache.")
    parser.add_argument("action", nargs="?", choices=["list", "clear"], default="list")
    parser.add_argument("--dir", default=default_cache_dir(), help="the cache; default %(default)s")
    parser.add_argument(
        "--unused", type=float, default=0, metavar="DAYS", help="clear only what lay unused so long"
    )
    # The spelling that runs use works here too.
    options = parser.parse_args([item.replace("cache_dir=", "--dir=", 1) for item in arguments])
    cache = Cache(Path(options.dir).expanduser())
    if options.action == "clear":
        print(f"Removed {cache.clear(options.unused * DAY_S)} entries.")
    sizes = {folder: size_of(folder) for folder in cache.folders()}
    if sizes and options.action == "list":
        print(f"{'last used':16}  {'MB':>9}  entry")
        for folder, size in sizes.items():
            used = datetime.fromtimestamp(folder.stat().st_mtime)
            print(f"{used:%Y-%m-%d %H:%M}  {size / 1e6:9.1f}  {folder.name}")
    print(f"{cache.root} holds {len(sizes)} entries, {sum(sizes.values()) / 1e9:.2f} GB.")
