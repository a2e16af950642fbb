"""How each metric is named, shown and judged."""

from __future__ import annotations

import re
from dataclasses import dataclass

# In the order of the table's columns. The first two can rank runs without being asked to.
MAIN_METRICS = {
    "psnr_db": "PSNR, dB",
    "heldout_error": "Held-out error",
    "heldout_share": "Share scored",
    "ssim": "SSIM",
    "motion_error_mm": "Motion error, mm",
    "lesion_contrast_kept": "Lesion contrast kept",
    "curve_error": "Curve error",
    "lesion_path_error_mm": "Lesion path error, mm",
    "fit_seconds": "Fit, s",
    "peak_memory_gb": "Memory, GB",
}
# What the papers measure in place of an error, since their scans have no truth.
PAPERS_MEASURES = {
    "asnr_lung": "Apparent SNR, lung",
    "asnr_aorta": "Apparent SNR, aorta",
    "cnr_lung": "CNR, lung",
    "cnr_aorta": "CNR, aorta",
    "maximum_derivative_per_mm": "Diaphragm's derivative, /mm",
    "edge_sharpness_per_mm": "Diaphragm's sharpness, /mm",
}
TITLES = {
    **MAIN_METRICS,
    **PAPERS_MEASURES,
    "lesion_contrast_error": "Lesion contrast error",
    "lesion_path_error_p95_mm": "Lesion path error, 95th percentile, mm",
    "validation_error": "Validation error",
    "nrmse": "NRMSE",
    "test_error": "Test error",
    "kept_psnr_db": "PSNR of kept frames, dB",
}
LOWER_IS_BETTER = re.compile("error|nrmse|loss|seconds|memory|flicker|folded|resolution|halves_")


@dataclass(frozen=True)
class Metric:
    key: str

    @property
    def title(self) -> str:
        return TITLES.get(self.key, self.key)

    @property
    def sign(self) -> int:
        """1 when higher is better, and -1 when lower is."""
        return -1 if LOWER_IS_BETTER.search(self.key) else 1

    @property
    def gain_unit(self) -> str:
        return "dB" if self.key.endswith("_db") else "%"

    def gain(self, value: float, baseline: float) -> float | None:
        """How much better `value` is, in `gain_unit`; None for a share of nothing."""
        if self.gain_unit == "dB":
            return self.sign * (value - baseline) + 0.0
        return 100 * self.sign * (value - baseline) / abs(baseline) + 0.0 if baseline else None

    def show(self, value: float | None) -> str:
        if value is None:
            return ""
        if self.key.endswith(("_db", "_gb", "error_mm", "_share")):
            return f"{value:.2f}"
        if self.key.endswith("seconds") or abs(value) >= 100:
            return f"{value:.1f}"
        return f"{value:#.4g}" if value else "0"

    def show_gain(self, gain: float | None) -> str:
        return "" if gain is None else f"{gain:+.2f} {self.gain_unit}"
