"""The viewer's page and volumes, served to this machine alone. Frames are drawn on demand."""

from __future__ import annotations

import importlib.util
import json
import re
import secrets
import sys
import threading
import time
from collections.abc import Sequence
from functools import lru_cache
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import numpy as np

from mocoexp.errors import InputError
from mocoexp.report.viewer.volumes import Panel, match_brightness

HOST = "127.0.0.1"
INSTALL = "In mocoexp's folder, run: pip install '.[view]'"
KEPT_BYTES = 2**30
# A curve comes in pieces, so that a slow one keeps no picture waiting for longer than this.
PIECE_S = 0.2
OWN, OF_THE_REPORT = Path(__file__).with_name("assets"), Path(__file__).parents[1] / "assets"
FILES = {
    "": OWN / "index.html",
    "view.js": OWN / "view.js",
    "view.css": OWN / "view.css",
    "page.css": OF_THE_REPORT / "page.css",
    "charts.js": OF_THE_REPORT / "charts.js",
}
TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}
POLICY = (
    "default-src 'self'; img-src 'self' data:; style-src 'self' 'unsafe-inline'; "
    "frame-ancestors 'none'"
)


def niivue_module() -> bytes:
    """NiiVue as a JavaScript module, from the package in which its makers ship it to Python."""
    spec = importlib.util.find_spec("ipyniivue")
    if spec is None or spec.origin is None:
        raise InputError(f"The viewer needs NiiVue. {INSTALL}")
    bundle = Path(spec.origin).with_name("static") / "widget.js"
    source = bundle.read_bytes() if bundle.is_file() else b""
    # The bundle exports only its notebook widget, and the minifier has renamed the class.
    made = re.search(rb"Creating new Niivue instance.{0,200}?=new ([\w$]+)\(", source)
    if made is None:
        raise InputError(f"This release of ipyniivue does not suit the viewer. {INSTALL}")
    return source + b"\nexport { " + made[1] + b" as Niivue };\n"


class Viewer(ThreadingHTTPServer):
    """port: 0 takes a free one. `url` holds a secret, as others may be logged in here too."""

    def __init__(self, panels: Sequence[Panel], port: int = 0) -> None:
        self.panels, self.niivue = panels, niivue_module()
        self.prefix = f"/{secrets.token_urlsafe(16)}/"
        match_brightness(panels)
        largest = max(4 * int(np.prod(panel.geometry.matrix)) for panel in panels)
        self._volume = lru_cache(max(1, KEPT_BYTES // largest))(Panel.volume)
        self._drawing = threading.Lock()
        try:
            super().__init__((HOST, port), _Handler)
        except (OSError, OverflowError) as error:
            raise InputError(f"Cannot use port {port} ({error}). Choose another --port.") from None

    @property
    def url(self) -> str:
        return f"http://{HOST}:{self.server_port}{self.prefix}"

    def answer(self, name: str, query: dict[str, str]) -> tuple[str, bytes]:
        """The type and content of a file. Raises LookupError or ValueError if there is none."""
        if name in FILES:
            return f"{TYPES[FILES[name].suffix]}; charset=utf-8", FILES[name].read_bytes()
        if name == "niivue.js":
            return TYPES[".js"], self.niivue
        if name == "panels":
            return _json([panel.describe() for panel in self.panels])
        panel, kind = self.panels[_index(query["panel"], len(self.panels))], query["kind"]
        frame = _index(query.get("frame", "0"), panel.geometry.n_frames)
        if kind not in ("image", *panel.overlays):
            raise KeyError(kind)
        with self._drawing:
            if name == "volume":
                return "application/octet-stream", panel.nifti(self._volume(panel, kind, frame))
            if name == "span" and kind != "image":
                return _json(panel.span(kind))
            if name == "curve":
                indices = zip(query["voxel"].split(","), panel.geometry.matrix, strict=True)
                return _json(self._curve(panel, kind, frame, tuple(_index(*x) for x in indices)))
        raise KeyError(name)

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A browser hangs up whenever its tab is closed."""
        if not isinstance(sys.exception(), ConnectionError):
            super().handle_error(request, client_address)

    def _curve(self, panel: Panel, kind: str, first: int, voxel: tuple[int, ...]) -> list[float]:
        """A voxel's values from the frame `first` on, as far as time allows."""
        values, end = [], time.monotonic() + PIECE_S
        for frame in range(first, panel.geometry.n_frames):
            values.append(float(self._volume(panel, kind, frame)[voxel]))
            if time.monotonic() > end:
                break
        return values


class _Handler(BaseHTTPRequestHandler):
    server: Viewer

    def do_GET(self) -> None:
        url, prefix = urlsplit(self.path), self.server.prefix
        # Any port passes, as a tunnel may change it. Another name would be another site's.
        is_local = self.headers.get("Host", "").partition(":")[0] in (HOST, "localhost")
        if not (
            is_local and secrets.compare_digest(url.path[: len(prefix)].encode(), prefix.encode())
        ):
            self._refuse(HTTPStatus.FORBIDDEN, "Open the address that mocoexp view printed.")
            return
        try:
            answer = self.server.answer(url.path.removeprefix(prefix), dict(parse_qsl(url.query)))
        except InputError as error:
            self._refuse(HTTPStatus.UNPROCESSABLE_ENTITY, str(error))
        except (LookupError, ValueError):
            self._refuse(HTTPStatus.NOT_FOUND, "There is no such file, run, frame or voxel.")
        else:
            self._send(HTTPStatus.OK, *answer)

    def log_message(self, format: str, *args: Any) -> None:
        """Playing a movie would flood the console."""

    def _refuse(self, status: HTTPStatus, reason: str) -> None:
        self._send(status, "text/plain; charset=utf-8", reason.encode(errors="replace"))

    def _send(self, status: HTTPStatus, content_type: str, content: bytes) -> None:
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(content)))
        self.send_header("Content-Security-Policy", POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        # Patients' images must not stay behind in the browser's folder.
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(content)


def _index(text: str, count: int) -> int:
    if not 0 <= int(text) < count:
        raise IndexError(text)
    return int(text)


def _json(content: Any) -> tuple[str, bytes]:
    return "application/json", json.dumps(content).encode()
