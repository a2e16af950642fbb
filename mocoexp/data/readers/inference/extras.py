"""Supplied coil maps, noise samples and true images, in the project's axis order."""

from __future__ import annotations

import numpy as np

from mocoexp.data.readers.common.arranged import long_sizes
from mocoexp.data.readers.common.signal import rescaled
from mocoexp.data.readers.common.stored import Stored
from mocoexp.data.readers.formats.catalogue import Catalogue, kind_of
from mocoexp.data.scan import Truth
from mocoexp.errors import InputError


def read_maps(
    stored: Stored, n_coils: int, n_axes: int, matrix: tuple[int, ...] | None, notes: list[str]
) -> np.ndarray:
    """(coils, *their own matrix) complex64. The coil axis is first or last."""
    values = _finite(stored, "maps")
    if stored.files[-1].suffix == ".hdr" and values.ndim > 4:
        notes.append("The maps hold several sets; the first is used (dataset.maps).")
        values = values[(slice(None),) * 4 + (0,) * (values.ndim - 4)]
    values = np.squeeze(values)
    if n_coils == 1:
        values = values[None]
    ends = [-1, 0] if _is_column_major(stored) else [0, -1]
    fits = [np.moveaxis(values, end, 0) for end in ends if values.ndim == n_axes + 1]
    fits = sorted((fit for fit in fits if len(fit) == n_coils), key=lambda m: m.shape[1:] != matrix)
    if not fits:
        raise InputError(
            f"The sizes of the maps {stored} disagree with a {n_axes}D scan of {n_coils} coils. "
            "Check dataset.maps, or set dataset.maps=false to have them estimated."
        )
    notes.append(f"Coil maps are {stored} (dataset.maps).")
    return rescaled(
        fits[0].astype(np.result_type(fits[0], np.complex64), copy=False), _exponent(values)
    )


def read_noise(stored: Stored, n_coils: int) -> np.ndarray:
    """(coils, samples), in the file's own scale."""
    values = np.squeeze(stored.load())
    if n_coils == 1:
        return values.reshape(1, -1)
    axes = [axis for axis, size in enumerate(values.shape) if size == n_coils]
    if not axes or values.ndim < 2:
        raise InputError(
            f"The noise {stored} has no axis of {n_coils} coils. Check dataset.noise, or set "
            "dataset.noise=false to do without whitening."
        )
    return np.moveaxis(values, axes[-_is_column_major(stored)], 0).reshape(n_coils, -1)


def check_noise(
    noise: np.ndarray, n_coils: int, exponent: int, notes: list[str]
) -> np.ndarray | None:
    """The noise at the scale of k-space, or None if it cannot give a covariance."""
    if len(noise) != n_coils or not np.isfinite(noise).all():
        raise InputError(
            f"The noise scan holds NaN, or does not have the scan's {n_coils} coils. "
            "Set dataset.noise=false to do without whitening."
        )
    if noise.shape[1] < 2 * n_coils or not noise.any():
        notes.append("The noise scan is empty or too short to whiten with (dataset.noise).")
        return None
    noise = noise.astype(np.result_type(noise, np.complex64), copy=False)
    own = _exponent(noise)
    notes.append(f"{noise.shape[1]:,} noise samples a coil will whiten the data (dataset.noise).")
    # Whitening does not depend on the noise's scale, so one far from the signal's is dropped.
    return rescaled(noise, exponent if abs(own - exponent) < 30 else own)


def read_truth(
    stored: Stored, n_axes: int, matrix: tuple[int, ...] | None, notes: list[str]
) -> Truth:
    """True magnitudes as (frames, *matrix); a `tracks` array beside them is taken too."""
    values = np.abs(np.squeeze(_finite(stored, "truth")))
    if values.ndim == n_axes:
        values = values[None]
    ends = (
        [-1, 0] if _is_column_major(stored) and len(long_sizes(stored.shape)) > n_axes else [0, -1]
    )
    fits = [np.moveaxis(values, end, 0) for end in ends if values.ndim == n_axes + 1]
    fits = [fit for fit in fits if matrix in (None, fit.shape[1:])]
    if not fits:
        wanted = f"the matrix {list(matrix)}" if matrix else f"a {n_axes}D scan"
        raise InputError(
            f"The sizes of the truth {stored} disagree with {wanted}. Check dataset.truth."
        )
    images = np.ascontiguousarray(np.ldexp(fits[0], _exponent(values)), np.float32)
    tracks = None
    if kind_of(stored.files[0]) in ("hdf5", "npz"):
        beside = Catalogue.of(stored.files[0]).openers
        if "tracks" in beside and beside["tracks"]().shape[:-1] == (len(images), n_axes):
            tracks = _finite(beside["tracks"](), "truth").astype(np.float32)
    notes.append(f"The truth is {stored}: {len(images)} frames, for scoring only (dataset.truth).")
    return Truth(images, tracks)


def _is_column_major(stored: Stored) -> bool:
    return kind_of(stored.files[-1]) in ("mat5", "mat73", "cfl")


def _finite(stored: Stored, key: str) -> np.ndarray:
    values = stored.load()
    if key == "maps":  # Dividing by a root-sum-of-squares leaves NaN outside the body.
        values[np.isnan(values)] = 0
    if not np.isfinite(values).all() or not values.any():
        raise InputError(f"{stored} is all zeros, or is not finite. Check dataset.{key}.")
    return values


def _exponent(values: np.ndarray) -> int:
    """The power of two that makes `values` safe to square in single precision."""
    peak = float(np.abs(values).max())
    return 0 if 1e-6 < peak < 1e6 else -int(np.frexp(peak)[1])
