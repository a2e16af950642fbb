"""Coil maps as short series on a given oversampled grid, with the error that this makes."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from mocoexp.operators.sense.backend import FactoredMaps
from mocoexp.operators.sense.coil_maps import PERIOD, CoilMaps, inverse_length
from mocoexp.operators.sense.oversampling import OversampledGrid
from mocoexp.operators.sense.series import FourierSeries, apply_separably, waves

MAP_TOLERANCE = 4e-3  # root mean square, of maps whose root sum of squares is 1
TERMS_TRIED = {2: (8, 12, 16, 24), 3: (6, 8, 12)}
_PROBE_SIZE = {2: 96, 3: 32}


def fit_series(series: FourierSeries, maps: Tensor, weights: Tensor) -> Tensor:
    """The coefficients that are nearest to maps (C, *matrix) under weights (*matrix)."""
    gram = series.gram(weights)
    gram.diagonal().add_(1e-8 * weights.sum())
    projected = series.adjoint(weights * maps.to(torch.complex128))
    coefficients = torch.cholesky_solve(projected.flatten(1).T, torch.linalg.cholesky(gram)).T
    return coefficients.reshape(projected.shape).to(torch.complex64).contiguous()


def map_error(fitted: Tensor, maps: Tensor, weights: Tensor) -> float:
    """The weighted root mean square of what no image times `fitted` can make of `maps`."""
    common = (fitted.conj() * maps).sum(0) / coil_power(fitted).clamp(min=1e-12)
    return float(((weights * coil_power(common * fitted - maps)).sum() / weights.sum()).sqrt())


def coil_power(values: Tensor) -> Tensor:
    """The sum of squared magnitudes over the first axis."""
    return (values.real**2 + values.imag**2).sum(0)


def factor_maps(maps: CoilMaps, grid: OversampledGrid) -> FactoredMaps | None:
    """The maps for the one-FFT operator, or None if no short series meets MAP_TOLERANCE."""
    probe = [min(n, _PROBE_SIZE[maps.n_axes]) for n in grid.matrix]
    factored = (_change_periods if maps.is_series else _fit_supplied)(maps, grid, probe)
    if factored is not None:
        factored.common.mul_(grid.deapodisation(maps.device))
    return factored


def _change_periods(
    maps: CoilMaps, grid: OversampledGrid, probe: Sequence[int]
) -> FactoredMaps | None:
    """Refit one axis after another, with as few further terms as will do."""
    wanted = maps.to("cpu").unnormalised(probe)
    # Where a series all but vanishes there is no tissue, and the maps are arbitrary.
    power = coil_power(wanted).clamp(min=0.1 * float(coil_power(wanted).median()))
    coefficients, periods = maps.values, [PERIOD] * maps.n_axes
    inexact = [axis for axis, ratio in enumerate(grid.ratios) if ratio != PERIOD]
    for n_done, axis in enumerate(inexact, 1):
        n_voxels, n_terms = grid.matrix[axis], coefficients.shape[axis + 1]
        periods[axis] = grid.ratios[axis]
        for new_terms in range(n_terms, n_terms + 7):
            refit = [torch.eye(n) for n in coefficients.shape[1:]]
            inverse = torch.linalg.pinv(waves(n_voxels, new_terms, periods[axis]), rtol=1e-4)
            refit[axis] = inverse @ waves(n_voxels, n_terms, PERIOD)
            candidate = apply_separably(refit, coefficients)
            fitted = FourierSeries(candidate.shape[1:], probe, periods).forward(candidate)
            squared_error = (coil_power(fitted - wanted) / power).mean()
            if squared_error <= MAP_TOLERANCE**2 * n_done / len(inexact):
                coefficients = candidate
                break
        else:
            return None
    coefficients = coefficients.to(maps.device)
    series = FourierSeries(coefficients.shape[1:], grid.matrix, periods)
    common = inverse_length(map(series.forward, maps.unmixed(coefficients)))
    return FactoredMaps(coefficients, common)


def _fit_supplied(
    maps: CoilMaps, grid: OversampledGrid, probe: Sequence[int]
) -> FactoredMaps | None:
    """Fit on a coarse grid, but judge on the full one, where a mask's edge or noise shows."""
    host = maps.to("cpu")
    coarse = host.unnormalised(probe)
    coarse = coarse * inverse_length(coarse)
    support = coil_power(coarse) + 1e-12
    for n_terms in TERMS_TRIED[maps.n_axes]:
        terms = [min(n_terms, n) for n in grid.matrix]
        series = FourierSeries(terms, probe, grid.ratios)
        coefficients = fit_series(series, coarse, support)
        if map_error(series.forward(coefficients), coarse, support) > MAP_TOLERANCE:
            continue
        series, normaliser = (
            FourierSeries(terms, grid.matrix, grid.ratios),
            host.normaliser(grid.matrix),
        )
        overlap, power = torch.zeros(grid.matrix, dtype=torch.complex64), torch.zeros(grid.matrix)
        total = 0.0
        for coil in range(maps.n_coils):
            fitted = series.forward(coefficients[coil : coil + 1])
            wanted = host.unnormalised(grid.matrix, slice(coil, coil + 1)) * normaliser
            overlap += (fitted.conj() * wanted)[0]
            total += float(coil_power(wanted).sum(dtype=torch.float64))
            power += coil_power(fitted)
        common = overlap / power.clamp(min=1e-12)
        kept = (coil_power(common[None]) * power).sum(dtype=torch.float64)
        if total - kept <= MAP_TOLERANCE**2 * total:
            return FactoredMaps(coefficients.to(maps.device), common.to(maps.device))
    return None
