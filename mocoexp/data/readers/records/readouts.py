"""Chosen records as `Readouts`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mocoexp.data.readers.common.records import Records, Samples, kept_lengths


@dataclass(frozen=True)
class RecordReadouts:
    """groups: (readouts, pieces), the records that make up each readout.

    firsts, lengths: the same shape; the first sample of each record that is kept, and how many are.
    """

    samples: Samples
    groups: np.ndarray
    firsts: np.ndarray
    lengths: np.ndarray
    n_coils: int

    @classmethod
    def of(cls, records: Records, groups: np.ndarray) -> RecordReadouts:
        heads = records.heads[groups]
        firsts, n_coils = heads["discard_pre"].astype(int), int(heads["active_channels"][0, 0])
        return cls(records.samples, groups, firsts, kept_lengths(heads), n_coils)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.n_coils, len(self.groups), int(self.lengths[0].sum())

    def read(self, start: int, stop: int) -> np.ndarray:
        groups, firsts, lengths = (
            part[start:stop].ravel() for part in (self.groups, self.firsts, self.lengths)
        )
        values = np.empty((self.n_coils, lengths.sum()), np.complex64)
        order = np.argsort(groups)
        spans = np.stack([np.cumsum(lengths) - lengths, firsts, lengths], 1)[order].tolist()
        for (at, first, n), record in zip(spans, self.samples.fetch(groups[order]), strict=True):
            values[:, at : at + n] = record[:, first : first + n]
        return values.reshape(self.n_coils, -1, self.shape[2])
