"""Gradient delays, and the phase and level of each readout, by variable projection.

Still images are fitted to the centre of k-space, and Gauss-Newton steps on the errors reduce what
they leave over. Motion is left over too, but it does not follow the readouts' direction. An error
is kept only if it stands out from its scatter between stretches of the scan, motion included,
and if undoing it helps to predict readouts that the estimate did not use.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from mocoexp.prepare.calibration.centre import MARGIN, Centre
from mocoexp.prepare.calibration.centre_model import (
    KINDS,
    SUPPORT,
    CentreFit,
    CentreModel,
    drift_terms,
)
from mocoexp.prepare.calibration.significance import MIN_SIZE, N_STRETCHES, Linearised, proven
from mocoexp.prepare.calibration.transient import Transient, find_transient

RUNG = 0.7  # from one support that is tried to the next
MAX_STEPS = 10
SCAN_SAMPLES, SCAN_CYCLES = 3000, 0.25
FEW_READOUTS = 20
OUTLIER = 50.0


@dataclass(frozen=True)
class ReadoutErrors:
    """What was found; zero where the data show nothing.

    delays: (D, D) in samples, as for `delayed`.
    eddy_rad: (D,), a readout's phase over each component of its direction.
    drift_rad: (readouts,), the phase that drifts in time.
    fit: the still images with all of these put right.
    unproven: the kinds of error that showed, but whose undoing did not help on other readouts.
    """

    delays: np.ndarray
    eddy_rad: np.ndarray
    drift_rad: np.ndarray
    transient: Transient | None
    fit: CentreFit
    unproven: list[str]

    @property
    def hides_delays(self) -> bool:
        return _hides_delays(self.fit.model)


def find_readout_errors(
    centre: Centre, field: np.ndarray, n_readouts: int, wanted: Collection[str]
) -> ReadoutErrors:
    """field: (D,) the field of view, in any one unit.

    wanted: which of delays, eddy_phase, phase_drift and transient to look for.
    """
    model = CentreModel(centre, field[centre.axes], n_readouts)
    kinds = [kind for kind in KINDS if {"oblique": "delays"}.get(kind, kind) in wanted]
    if len(centre.axes) < 2:
        # Along Cartesian lines a delay only tilts the image's phase.
        kinds = [kind for kind in kinds if kind == "phase_drift"]
    fit, transient = _levelled(CentreFit(model, np.zeros(model.n_values)))
    fit, unproven = _search(fit, kinds) if kinds else (fit, [])
    if fit.values.any():
        fit, transient = _levelled(fit)

    delays, eddy_rad = np.zeros((len(field),) * 2), np.zeros(len(field))
    delays[np.ix_(centre.axes, centre.axes)] = model.delays(fit.values)
    eddy_rad[centre.axes] = fit.values[model.places("eddy_phase")]
    # Before and after the readouts that showed it, a polynomial would run wild.
    seen = centre.readouts if transient else centre.readouts[model.is_trusted]
    terms = drift_terms(np.arange(n_readouts).clip(seen[0], seen[-1]), n_readouts)
    drift = terms @ fit.values[model.places("phase_drift")]
    transient = transient if "transient" in wanted else None
    return ReadoutErrors(delays, eddy_rad, drift, transient, fit, unproven)


def _levelled(fit: CentreFit) -> tuple[CentreFit, Transient | None]:
    """The fit without readouts that have a spike, or that come before the steady state."""
    model, readouts = fit.model, fit.model.centre.readouts
    is_strong, levels = fit.levels()
    levels = np.abs(levels) * model.gains[is_strong]
    gains, is_trusted = model.centre.levels
    if transient := find_transient(readouts[is_strong], levels, model.n_readouts):
        gains, is_trusted = transient.gain(readouts), transient.has_settled(readouts)
    errors = fit.errors()
    is_trusted = is_trusted & (errors <= OUTLIER * np.percentile(errors[is_trusted], 80))
    if np.array_equal(is_trusted, model.is_trusted) and np.array_equal(gains, model.gains):
        return fit, transient
    model.gains, model.is_trusted = gains, is_trusted
    return CentreFit(model, fit.values), transient


def _search(at_zero: CentreFit, kinds: list[str]) -> tuple[CentreFit, list[str]]:
    """The fit with the errors that are sure and proven, and the kinds that are only sure."""
    model, linear = at_zero.model, Linearised(at_zero, kinds)
    phases = [kind for kind in kinds if "phase" in kind]
    start, small = linear.solve(phases), None
    if "phase_drift" in kinds:
        start = _with_large_drift(at_zero, start)
    if "delays" in kinds:
        # Images much wider than the body could stand in for a delay.
        if small := _smallest_support(model, start):
            model.support = small / RUNG
        start[model.places("delays")] = _common_delay(model, start)
    if model.waits:
        fit, linear = _descend_from_above(model, start, kinds)
    elif start[model.places("delays")].any() or linear.sure(kinds):
        model.select(start)
        fit, linear = _descend(CentreFit(model, start), kinds)
    else:
        fit = CentreFit(model, at_zero.values)
    while _widen_if_needed(fit):
        if _hides_delays(model):
            kinds, fit.values[: len(model.pairs)] = phases, 0
        fit, linear = _descend(CentreFit(model, fit.values), kinds)
    if (sure := linear.sure(kinds)) and sure != kinds:
        fit = CentreFit(model, linear.solve(sure))
        if "delays" in kinds and "delays" not in sure:
            fit, _ = _descend(fit, sure)
    unproven = []
    if sure and _is_better(fit.values, model, small):
        kept = proven(fit, sure)
        unproven = [kind for kind in sure if kind not in kept]
        if unproven and kept:
            fit = CentreFit(model, Linearised(fit, sure).solve(kept))
        if kept:
            return fit, unproven
    model.select(zero := np.zeros(model.n_values))
    return CentreFit(model, zero), unproven


def _hides_delays(model: CentreModel) -> bool:
    """With signal from beyond the usual support, half spokes fit any delay."""
    return bool(model.waits and model.support > 1.01 * SUPPORT)


def _is_better(values: np.ndarray, model: CentreModel, smallest: float | None) -> bool:
    """Whether the data fit better, or as well but with a smaller body, than without any errors.

    smallest: a support that holds the body as it is. Undoing true errors never makes that larger.
    """

    def ratio(support: float) -> float:
        after, before = (CentreFit(model, x, None, support).error for x in (values, 0 * values))
        return after / max(before, 1e-30)

    largest = np.abs(np.linalg.eigvalsh(model.delays(values))).max() * model.step
    if largest > MARGIN or (smallest and ratio(smallest) > 1.1):
        return False
    if model.is_trusted.sum() < FEW_READOUTS:
        # Their scatter is too unsure a guide, so the errors must explain nearly all that is left.
        return ratio(model.support) < 0.2
    return (usual := ratio(model.support)) < 1 or (usual < 1.1 and ratio(RUNG * model.support) < 1)


def _smallest_support(model: CentreModel, values: np.ndarray) -> float | None:
    """The smallest that fits nearly as well as the model's own, if any smaller one does."""
    limit, smallest = 1.5 * CentreFit(model, values).error, None
    for support in model.support * RUNG ** np.arange(1, 4):
        if CentreFit(model, values, None, support).error > limit:
            break
        smallest = float(support)
    return smallest


def _with_large_drift(fit: CentreFit, values: np.ndarray) -> np.ndarray:
    """A drift of more than a radian is beyond a linear step, and is read off the readouts."""
    model, (is_strong, levels) = fit.model, fit.levels()
    levels, is_strong = levels[model.is_trusted[is_strong]], is_strong & model.is_trusted
    if len(levels) >= N_STRETCHES:
        terms = drift_terms(model.centre.readouts[is_strong], model.n_readouts)
        phases = np.unwrap([np.angle(part.sum()) for part in np.array_split(levels, 16)])
        means = [[1, *part.mean(0)] for part in np.array_split(terms, 16)]
        if np.ptp(phases) > 1:
            values = np.zeros_like(values)
            values[model.places("phase_drift")] = np.linalg.lstsq(means, phases, rcond=None)[0][1:]
    return values


def _common_delay(model: CentreModel, values: np.ndarray) -> float:
    """One delay for all axes, from which steps lead down to the true ones."""

    def error(delay: float) -> float:
        trial = values.copy()
        trial[model.places("delays")] = delay
        return CentreFit(model, trial, SCAN_SAMPLES).error

    delays = np.arange(7) * SCAN_CYCLES / model.step
    if not model.waits:
        return min([*delays, *-delays[1:]], key=error)
    # Too short a delay fits half spokes nearly as well as the true one, and too long a
    # one does not. So come from above. The axis that lags least sets the limit; others lag more.
    lowest = error(0)
    for delay in delays[1:]:
        if (present := error(delay)) > 1.25 * lowest:
            return delay + 1.2 * delays[1]
        lowest = min(lowest, present)
    return delays[-1]


def _descend_from_above(
    model: CentreModel, start: np.ndarray, kinds: Sequence[str]
) -> tuple[CentreFit, Linearised]:
    """An axis whose delay did not have to fall may have started too low, and starts again."""
    fit, linear = _descend(CentreFit(model, start), kinds)
    places = model.places("delays")
    is_low = (fit.values[places] - start[places]) * model.step > -0.4 * SCAN_CYCLES
    if "delays" in kinds and is_low.any():
        higher = fit.values.copy()
        higher[places] += np.where(is_low, 2.3, 0.4) * SCAN_CYCLES / model.step
        again = _descend(CentreFit(model, higher), kinds)
        return min((fit, linear), again, key=lambda either: either[0].error)
    return fit, linear


def _descend(fit: CentreFit, kinds: Sequence[str]) -> tuple[CentreFit, Linearised]:
    model = fit.model
    units = np.where(np.arange(model.n_values) < len(model.pairs), model.step, 1)
    for _ in range(MAX_STEPS):
        linear = Linearised(fit, kinds)
        step = linear.solve(kinds) - fit.values
        size = np.abs(step * units).max()
        for length in min(1, 0.4 / max(size, 1e-9)) * 0.3 ** np.arange(3):
            if (trial := CentreFit(model, fit.values + length * step)).error < fit.error:
                fit = trial
                break
        if fit is not trial or size < 0.4 * MIN_SIZE["delays"]:
            break
    return fit, linear


def _widen_if_needed(fit: CentreFit) -> bool:
    """Give the model a wider support if that explains more; past the usual one, much more."""
    model = fit.model
    widest = min(1.1 / model.step, 1.01 * SUPPORT / RUNG)
    if (wider := model.support / RUNG) > widest:
        return False
    radius, is_used, fraction = model.radius, model.is_used, 0.93 if wider < 1.01 * SUPPORT else 0.6
    if len(model.centre.axes) == 3:
        # Fewer cycles keep the solve as small as it was.
        model.radius *= min(1, SUPPORT / wider)
        model.select(fit.values)
    if (
        CentreFit(model, fit.values, None, wider).error
        < fraction * CentreFit(model, fit.values).error
    ):
        model.support = wider
        return True
    model.radius, model.is_used = radius, is_used
    return False
