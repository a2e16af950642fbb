"""The course of a calibration: each error is looked for, undone if that helps, and noted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np
import torch

from mocoexp.data.gradient_delays import delayed, readout_directions
from mocoexp.data.scan import Scan
from mocoexp.errors import InputError
from mocoexp.operators.sense.coil_maps import CoilMaps
from mocoexp.prepare.calibration import checks
from mocoexp.prepare.calibration.centre import MAX_COILS, read_centre
from mocoexp.prepare.calibration.dark_spots import mended_maps
from mocoexp.prepare.calibration.noise import estimate_noise, whitening
from mocoexp.prepare.calibration.outside import find_outside_signal
from mocoexp.prepare.calibration.readout_errors import ReadoutErrors, find_readout_errors
from mocoexp.prepare.calibration.scout import Scout
from mocoexp.prepare.calibration.spikes import find_spikes
from mocoexp.prepare.calibration.transient import Transient
from mocoexp.prepare.density import Coverage, density_weights
from mocoexp.prepare.field_of_view import widest_field
from mocoexp.prepare.kspace_files import KspaceFiles
from mocoexp.prepare.rows import chunks

MIN_WHITENING_DB = 0.1
MIN_MAPS_GAIN = 0.02  # of the error on readouts that the new maps did not use
TESTED_FRACTION = 0.15
UNPROVEN = {
    "delays": "gradient delays",
    "oblique": "gradient delays that mix the axes",
    "eddy_phase": "a phase that follows the readouts' direction",
    "phase_drift": "a drift of phase",
}


@dataclass(frozen=True)
class Corrections:
    """Which errors to look for; conf/prepare/default.yaml describes each."""

    delays: bool = True
    eddy_phase: bool = True
    phase_drift: bool = True
    transient: bool = True
    spikes: bool = True
    outside: bool = True
    noise: bool = True
    maps: bool = True

    def chosen(self) -> set[str]:
        return {name for name, is_on in asdict(self).items() if is_on}


class Calibrator:
    """Corrects `files`, and its own `trajectory` and `weights`, in the order of its methods.

    weights: (readouts, samples), of held-out readouts too. wanted: names of `Corrections`.
    figures, notes, warnings, pictures: what was found. noise_variance: a sample's, over the coils.
    """

    def __init__(
        self,
        scan: Scan,
        files: KspaceFiles,
        weights: np.ndarray,
        coverage: Coverage,
        wanted: set[str],
    ) -> None:
        self.scan, self.files, self.coverage, self.wanted = scan, files, coverage, wanted
        self.trajectory, self.weights = scan.trajectory, weights
        self.figures: dict[str, float] = {}
        self.pictures: dict[str, np.ndarray] = {}
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.noise_variance: float | None = None
        self.changes_in_time = False
        self._fits_trajectory = True
        self._transient = Transient()
        self._before: np.ndarray | None = None

    @property
    def fitted_weights(self) -> np.ndarray:
        """Zero where held out. Every estimate uses these."""
        fitted = self.files.fitted
        return self.weights if fitted.all() else self.weights * fitted[:, None]

    def correct_readouts(self, measured_delays: float | Sequence[float] | None) -> None:
        """Spikes, delays and phases, which everything else depends on."""
        self._remove_spikes()
        scan, wanted = self.scan, self.wanted
        field = np.multiply(scan.matrix, scan.voxel_mm or 1.0)
        if measured_delays is not None:
            if np.size(measured_delays) not in (1, len(field)):
                raise InputError(f"prepare.delays must be one number, or {len(field)} of them.")
            self._delay(np.eye(len(field)) * measured_delays, field, "given")
            wanted = wanted - {"delays"}
        if scan.states is not None:
            wanted = wanted - {"phase_drift", "transient"}
        arguments = self.files, self.trajectory, self.fitted_weights
        self._doubt_trajectory(checks.misplaced_echo(*arguments, self.coverage))
        if not self._fits_trajectory or (centre := read_centre(*arguments)) is None:
            return
        errors = find_readout_errors(centre, field, len(self.weights), wanted)
        self.changes_in_time = checks.changes_in_time(errors.fit)
        noise = estimate_noise(*arguments, self.coverage)
        noise_power = np.linalg.eigvalsh(noise.covariance)[-MAX_COILS:].sum() if noise else 0
        sought_delays = "delays" in wanted or measured_delays is not None
        self._doubt_trajectory(checks.disagreement(errors.fit, noise_power, sought_delays))
        # On a wrong trajectory, whatever was found is chance.
        if self._fits_trajectory:
            self._transient = errors.transient or self._transient
            self._correct_phases(errors)
            self._delay(errors.delays, field, "found")
            self.notes += [
                f"The scan may have {UNPROVEN[kind]}. Undoing that did not help to predict other "
                "readouts, so it was left as it is."
                for kind in errors.unproven
            ]
            if "delays" in wanted and errors.hides_delays:
                self.notes.append(
                    "Gradient delays could not be measured, as signal comes from far outside the "
                    "field of view. If you know them, give them as prepare.delays."
                )

    def correct_signal(self, zoom: np.ndarray, matrix: Sequence[int]) -> None:
        """What lies outside the field of view, which is `zoom` times the scan's, and the level."""
        found = None
        trajectory = self.trajectory if np.all(zoom == 1) else self.trajectory * zoom
        if "outside" in self.wanted and self._fits_trajectory:
            widest = widest_field(trajectory, self.coverage)
            arguments = self.files, trajectory, self.fitted_weights, matrix, widest
            found = find_outside_signal(*arguments, self._transient)
        if found:
            outside, self._transient = found
            self._note(
                "outside",
                f"Signal from outside the field of view, {outside.fraction:.1%} of the energy, was "
                "taken away. If you want to see that part, give a larger dataset.matrix",
                outside_share=outside.fraction,
            )
            self.files.correct(lambda rows, kspace: kspace - outside.kspace(rows, trajectory[rows]))
            # That signal can hide spikes.
            self._remove_spikes()
        if excess := self._transient.excess:
            self._note(
                "transient",
                f"The signal started {1 + excess:.2f} times as bright as it settled, with a time "
                f"constant of {self._transient.time_constant:.0f} readouts, and was levelled",
                transient_excess=excess,
                transient_readouts=self._transient.time_constant,
            )
            self.files.multiply(1 / self._transient.gain(np.arange(len(self.weights))))
        if self._before is not None:
            after = self._scout(self.trajectory, self.scan.matrix).picture()
            self._compare("Calibration: gridded", self._before, after)

    def mend_maps(self, maps: CoilMaps, zoom: np.ndarray, matrix: Sequence[int]) -> CoilMaps:
        """Estimated maps, or better ones if those leave a dark spot."""
        if "maps" not in self.wanted or not self._fits_trajectory:
            return maps
        trajectory = self.trajectory if np.all(zoom == 1) else self.trajectory * zoom
        scout = self._scout(trajectory, matrix)
        found = mended_maps(maps, scout.coil_images)
        if not found or not self._mending_helps(maps, trajectory, matrix):
            return maps
        self._compare("Coil maps: gridded", scout.picture(maps), scout.picture(found.maps))
        self.figures |= {"maps_kept_before": found.kept_before, "maps_kept": found.kept}
        self.notes.append(
            f"The coil maps kept only {found.kept_before:.0%} of the signal in one place. They "
            f"were estimated again, and now keep {found.kept:.0%} (prepare.correct.maps)."
        )
        return found.maps

    def whiten(self, maps: CoilMaps) -> CoilMaps:
        """The maps of the whitened coils. They are not normalised, so the bias field stays."""
        noise = estimate_noise(self.files, self.trajectory, self.fitted_weights, self.coverage)
        if noise is None:
            return maps
        covariance = noise.covariance
        if "noise" in self.wanted and noise.is_pure and maps.n_coils > 1:
            whitener, gain_db = whitening(noise, maps)
            if gain_db > MIN_WHITENING_DB:
                self.figures["whitening_gain_db"] = gain_db
                self.notes.append(
                    "The coils were whitened with the noise in the scan itself, which gains "
                    f"{gain_db:.1f} dB (prepare.correct.noise)."
                )
                self.files.mix(whitener)
                maps = maps.mixed(torch.from_numpy(whitener))
                covariance = whitener @ covariance @ whitener.conj().T
        self.noise_variance = float(np.trace(covariance).real)
        return maps

    def _doubt_trajectory(self, warnings: list[str]) -> None:
        self.warnings += warnings
        self._fits_trajectory &= not warnings

    def _mending_helps(self, maps: CoilMaps, trajectory: np.ndarray, matrix: Sequence[int]) -> bool:
        """Aliases and streaks mimic a dark spot, but maps that follow them predict no better."""
        weights = self.fitted_weights
        # The few lines through the centre of a Cartesian scan cannot be spared.
        radii = np.where(weights > 0, np.abs(trajectory).max(-1), np.inf).min(1)
        is_central = radii < 3
        is_tested = np.random.default_rng(0).random(len(weights)) < TESTED_FRACTION
        is_tested &= ~is_central | (is_central.sum() > 40)
        if not (weights[is_tested].any() and weights[~is_tested].any()):
            return False
        try:
            used, tested = (
                Scout(self.files, trajectory, weights * rows[:, None], matrix)
                for rows in (~is_tested, is_tested)
            )
        except InputError:
            return False
        if not (found := mended_maps(maps, used.coil_images)):
            return False
        before, after = (used.error_on(tested, each) for each in (maps, found.maps))
        return after < (1 - MIN_MAPS_GAIN) * before

    def _remove_spikes(self) -> None:
        if "spikes" not in self.wanted:
            return
        is_spike, unproven = find_spikes(self.files, self.trajectory, self.weights > 0)
        if unproven and not any("lone peak" in warning for warning in self.warnings):
            self.warnings.append(
                f"K-space has a lone peak in {len(unproven)} of its readouts, first at sample "
                f"{unproven[0][1]} of readout {unproven[0][0]}. It is likely a spike, but it was "
                "kept, as nothing else measures that place. If stripes cross the picture, give "
                "that sample zero weight in dataset.weights."
            )
        if count := int(is_spike.any(1).sum()):
            count += int(self.figures.get("spikes", 0))
            self.notes = [note for note in self.notes if not note.endswith("spikes).")]
            self._note("spikes", f"Spikes were left out of {count} readouts", spikes=count)
            self.weights[is_spike] = 0

    def _correct_phases(self, errors: ReadoutErrors) -> None:
        if size := float(np.linalg.norm(errors.eddy_rad)):
            text = (
                f"A phase of up to {size:.2f} rad followed the readouts' direction, and was undone"
            )
            self._note("eddy_phase", text, eddy_phase_rad=size)
        if drift := float(np.ptp(errors.drift_rad)):
            text = f"The phase drifted by {drift:.2f} rad during the scan, which was undone"
            self._note("phase_drift", text, phase_drift_rad=drift)
        if size or drift:
            directions = [readout_directions(self.trajectory[rows]) for rows in self._runs()]
            phases = np.concatenate(directions) @ errors.eddy_rad + errors.drift_rad
            self.files.multiply(np.exp(-1j * phases))

    def _delay(self, delays: np.ndarray, field: np.ndarray, source: str) -> None:
        if not delays.any():
            return
        figures = {
            f"delay_{i}" if i == j else f"delay_{i}_{j}": float(delays[i, j])
            for i, j in zip(*np.triu_indices(len(delays)), strict=True)
            if i == j or delays[i, j]
        }
        listed = ", ".join(f"{delay:.2f}" for delay in delays.diagonal())
        self._note(
            "delays", f"Gradient delays of [{listed}] samples were {source}, and undone", **figures
        )
        nominal, stretch = self.trajectory, (field / field.mean()).astype(np.float32)
        self.trajectory = np.empty_like(nominal)
        for rows in self._runs():
            self.trajectory[rows] = delayed(nominal[rows] / stretch, delays) * stretch
        # The weights keep any taper that they have, but not a rule of their own for the centre.
        taper = self.weights / density_weights(nominal, self.coverage)
        np.minimum(taper, np.percentile(taper, 90, axis=1, keepdims=True), out=taper)
        self.weights = taper * density_weights(self.trajectory, self.coverage)

    def _note(self, key: str, text: str, **figures: float) -> None:
        """Call it before the correction is made."""
        if self._before is None:
            self._before = self._scout(self.trajectory, self.scan.matrix).picture()
        self.notes.append(f"{text} (prepare.correct.{key}).")
        self.figures |= figures

    def _compare(self, title: str, before: np.ndarray, after: np.ndarray) -> None:
        # In the window of the corrected image, which a spike would otherwise leave black.
        both = np.hstack([np.pad(before, ((0, 0), (0, 2))), after]).clip(0, after.max())
        self.pictures[f"{title}, before and after"] = both

    def _scout(self, trajectory: np.ndarray, matrix: Sequence[int]) -> Scout:
        return Scout(self.files, trajectory, self.fitted_weights, matrix)

    def _runs(self) -> list[slice]:
        return list(chunks(len(self.trajectory), 8 * self.trajectory[0].nbytes))
