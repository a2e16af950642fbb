"""Chosen records as `Readouts`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mocoexp.data.readers.common.records import Records, Samples, kept_lengths


@dataclass(frozen=True)
class RecordReadouts:
    """groups: (readouts, pieces), the records that make up each readout.

    firsts, lengths: the same shape; the first sample of each record that is kept, and how many are.
    is_flipped: (readouts,) those whose samples are served in reverse.
    """

    samples: Samples
    groups: np.ndarray
    firsts: np.ndarray
    lengths: np.ndarray
    is_flipped: np.ndarray
    n_coils: int

    @classmethod
    def of(cls, records: Records, groups: np.ndarray) -> RecordReadouts:
        heads = records.heads[groups]
        firsts, n_coils = heads["discard_pre"].astype(int), int(heads["active_channels"][0, 0])
        return cls(
            records.samples,
            groups,
            firsts,
            kept_lengths(heads),
            np.zeros(len(groups), bool),
            n_coils,
        )

    def take(self, readouts: np.ndarray) -> RecordReadouts:
        """These readouts in this order. One may stand several times."""
        parts = (self.groups, self.firsts, self.lengths, self.is_flipped)
        groups, firsts, lengths, is_flipped = (part[readouts] for part in parts)
        return RecordReadouts(self.samples, groups, firsts, lengths, is_flipped, self.n_coils)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.n_coils, len(self.groups), int(self.lengths[0].sum())

    def read(self, start: int, stop: int) -> np.ndarray:
        groups, firsts, lengths = (
            part[start:stop].ravel() for part in (self.groups, self.firsts, self.lengths)
        )
        values = np.empty((self.n_coils, lengths.sum()), np.complex64)
        order = np.argsort(groups)
        is_new = np.diff(groups[order], prepend=-1) > 0
        spans = np.stack([np.cumsum(lengths) - lengths, firsts, lengths], 1)[order].tolist()
        fetched = self.samples.fetch(groups[order][is_new])
        for (at, first, n), is_next in zip(spans, is_new.tolist(), strict=True):
            if is_next:
                record = next(fetched)
            values[:, at : at + n] = record[:, first : first + n]
        readouts = values.reshape(self.n_coils, -1, self.shape[2])
        is_flipped = self.is_flipped[start:stop]
        readouts[:, is_flipped] = readouts[:, is_flipped, ::-1]
        return readouts
