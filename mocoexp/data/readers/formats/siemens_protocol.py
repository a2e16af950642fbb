"""The protocol at the head of a Siemens measurement.

It names the patient, among thousands of settings. So only the numbers listed here are ever parsed,
and no text of it is kept or quoted.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

from mocoexp.data.readers.common.raw import Space
from mocoexp.data.readers.common.records import Header

KEYS = {
    "base": r"sKSpace\.lBaseResolution",
    "lines": r"sKSpace\.lPhaseEncodingLines",
    "partitions": r"sKSpace\.lPartitions",
    "slices": r"sKSpace\.lImagesPerSlab",
    "dimension": r"sKSpace\.ucDimension",
    "trajectory": r"sKSpace\.ucTrajectory",
    "phase_resolution": r"sKSpace\.dPhaseResolution",
    "phase_oversampling": r"sKSpace\.dPhaseOversampling(?:ForDialog)?",
    "slice_oversampling": r"sKSpace\.dSliceOversampling(?:ForDialog)?",
    "read_mm": r"sSliceArray\.asSlice\[0\]\.dReadoutFOV",
    "phase_mm": r"sSliceArray\.asSlice\[0\]\.dPhaseFOV",
    "slab_mm": r"sSliceArray\.asSlice\[0\]\.dThickness",
    "reference": r"sPat\.ucRefScanMode",
    "spectral_points": r"sSpecPara\.lVectorSize",
    "tr_us": r"alTR\[0\]",
    "dwell_ns": r"sRXSPEC\.alDwellTime\[0\]",
}
NUMBER = (
    r"[ \t]*=[ \t]*(0x[0-9a-fA-F]{1,8}|[0-9]{1,12}(?:\.[0-9]{0,20})?(?:[eE][+-]?[0-9]{1,2})?)\s"
)
TRAJECTORIES = {1: "cartesian", 2: "radial", 4: "spiral", 8: "propeller"}
THREE_D, SEPARATE_REFERENCE = 4, 4
READOUT_OVERSAMPLING = 2


@dataclass(frozen=True)
class Protocol:
    """version: of the scanner's software, such as E11 or XA30."""

    header: Header
    dwell_us: float
    version: str | None


def parse_protocol(content: bytes) -> Protocol:
    text = content.decode("latin1")
    version = re.search(r"syngo MR (X?[A-E][0-9]{2})", text)
    # Other parts of the protocol hold such lists too, some of them with few settings.
    start = text.find("### ASCCONV BEGIN", max(0, text.find("MeasYaps\0")))
    text = text[start : start + 2**20].partition("### ASCCONV END")[0] if start >= 0 else ""
    values = dict.fromkeys(KEYS, 0.0)
    for name, key in KEYS.items():
        if found := re.search(rf"\n[ \t]*{key}{NUMBER}", text):
            values[name] = float(int(found[1], 16) if "x" in found[1] else found[1])
    trajectory = TRAJECTORIES.get(int(values["trajectory"]) or 1, "")
    header = Header(
        *_spaces(values, trajectory == "cartesian"),
        trajectory,
        tr_s=values["tr_us"] / 1e6 or None,
        is_siemens=True,
        has_separate_calibration=values["reference"] == SEPARATE_REFERENCE,
        is_pulseq=bool(re.search(r"tSequenceFileName[^\n]{0,200}pulseq", text, re.IGNORECASE)),
        is_spectroscopy=values["spectral_points"] > 1,
    )
    return Protocol(header, values["dwell_ns"] / 1000, version[1] if version else None)


def _spaces(values: dict[str, float], is_cartesian: bool) -> tuple[Space, Space]:
    """The encoded grid, with its oversampling, and that of the image."""
    base, read_mm = values["base"], values["read_mm"]
    phase_mm = (values["phase_mm"] if is_cartesian else 0) or read_mm
    rows = base * phase_mm / read_mm if read_mm else base
    if not base or not math.isfinite(rows):
        return Space(), Space(fov_mm=(read_mm, phase_mm, values["slab_mm"]))
    lines, wider = rows, 1.0
    if is_cartesian and values["lines"]:
        lines = values["lines"]
        implied = lines / (rows * (values["phase_resolution"] or 1))
        wider = 1 + values["phase_oversampling"]
        wider = implied if wider == 1 and implied > 1.05 and read_mm else wider
    is_3d = values["dimension"] == THREE_D
    partitions = (values["partitions"] or 1) if is_3d else 1
    slices = (values["slices"] or partitions) if is_3d else 1
    thicker = 1 + values["slice_oversampling"] * is_3d
    return (
        Space(
            (round(READOUT_OVERSAMPLING * base), round(lines), round(partitions)),
            (READOUT_OVERSAMPLING * read_mm, wider * phase_mm, thicker * values["slab_mm"]),
        ),
        Space((round(base), round(rows), round(slices)), (read_mm, phase_mm, values["slab_mm"])),
    )
