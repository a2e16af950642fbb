"""Where the cache lies."""

from __future__ import annotations

import os

import platformdirs


def default_cache_dir() -> str:
    return os.environ.get("MOCOEXP_CACHE") or platformdirs.user_cache_dir("mocoexp")
