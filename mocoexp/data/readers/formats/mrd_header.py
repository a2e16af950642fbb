"""The XML header of an ISMRMRD file, read leniently: real ones often break the schema."""

from __future__ import annotations

import math
from xml.etree.ElementTree import Element

from defusedxml import ElementTree

from mocoexp.data.readers.common.raw import Space
from mocoexp.data.readers.common.records import LINE, PARTITION, Header
from mocoexp.errors import InputError

TRAJECTORIES = ("cartesian", "epi", "radial", "goldenangle", "spiral")


def parse_header(xml: bytes | str, encoding_index: int = 0) -> Header:
    text = xml.decode("utf-8-sig", "replace") if isinstance(xml, bytes) else xml
    text = text.strip("\0 \t\r\n")
    if not text:
        return Header()
    try:
        root = ElementTree.fromstring(text)
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        # The parser's own words may quote the header, which names the patient.
        line = f" in line {error.position[0]}" if isinstance(error, ElementTree.ParseError) else ""
        raise InputError(
            f"The ISMRMRD file's XML header is damaged{line}. Export the scan again."
        ) from None
    encodings = root.findall("{*}encoding")
    encoding = encodings[encoding_index] if encoding_index < len(encodings) else Element("none")
    encoded, image = _space(encoding, "encodedSpace"), _space(encoding, "reconSpace")
    limits = "encodingLimits/kspace_encoding_step_{}/center"
    tr_ms = _number(root, "sequenceParameters/TR")
    trajectory = _text(encoding, "trajectory").lower()
    calibration = _text(encoding, "parallelImaging/calibrationMode").lower()
    return Header(
        encoded,
        image if image.matrix and min(image.matrix[:2]) > 1 else encoded,
        trajectory if trajectory in TRAJECTORIES else "",
        {LINE: _number(encoding, limits.format(1)), PARTITION: _number(encoding, limits.format(2))},
        tr_ms / 1000 if tr_ms else None,
        "siemens" in _text(root, "acquisitionSystemInformation/systemVendor").lower(),
        calibration in ("separate", "external"),
    )


def _text(element: Element, path: str) -> str:
    return (element.findtext("/".join(f"{{*}}{name}" for name in path.split("/"))) or "").strip()


def _number(element: Element, path: str) -> float | None:
    try:
        value = float(_text(element, path))
    except ValueError:
        return None
    return value if math.isfinite(value) and value >= 0 else None


def _space(encoding: Element, name: str) -> Space:
    sizes = [_number(encoding, f"{name}/matrixSize/{axis}") for axis in "xyz"]
    fov_mm = tuple(_number(encoding, f"{name}/fieldOfView_mm/{axis}") or 0.0 for axis in "xyz")
    return Space(tuple(int(size or 1) for size in sizes) if any(sizes) else None, fov_mm)
