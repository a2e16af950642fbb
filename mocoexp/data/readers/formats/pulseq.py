"""Pulseq sequences (.seq), through pypulseq: where and when each sample was taken."""

from __future__ import annotations

import hashlib
import io
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from mocoexp.data.readers.common import limits
from mocoexp.data.readers.common.notes import Notes
from mocoexp.data.readers.common.table import decode_text
from mocoexp.errors import InputError

MAX_TEXT_BYTES = 2**30
MAX_SHAPE_SAMPLES = 2**22
PIECE_SAMPLES = 2**20
RF, ADC, EXTENSION = 1, 5, 6  # columns of pypulseq's table of blocks
LARGEST_FOV_M = 2  # Early sequences gave it in millimetres.
PHYSIOLOGICAL_TRIGGER = 2


class Sequence:
    """The readouts (ADC events) of a sequence, in playing order. Arrays have an entry for each.

    lengths, dwells_s, starts_s: its samples, their spacing, and when it opens.
    excitations: the number of the excitation before it; -1 if there has been none.
    pulses: the same for excitations and refocusing pulses together.
    frequencies_hz: the offset of that excitation, which tells slices apart.
    labels: the values of the labels that the sequence sets, such as SLC.
    fov_mm: along x, y and z, if the sequence defines it.
    has_soft_delays: the operator may have changed its times.
    is_triggered: it waits for the heart or the breath, so its own times are too short.
    """

    def __init__(self, path: Path, notes: Notes) -> None:
        self.path = path
        text = _with_known_labels(_checked_text(path, notes), notes)
        with _quietly(path):
            sequence = _parse(text, path)
            blocks = np.array(list(sequence.block_events))
            events = np.array(list(sequence.block_events.values()))
            durations = np.array([sequence.block_durations[block] for block in blocks], float)
            starts = np.cumsum(durations) - durations
            self.duration_s = float(durations.sum())
            if not (has_adc := events[:, ADC] > 0).any():
                raise InputError(f"{path} plays no readout. Name the scan's own sequence.")
            adcs = _described(sequence, blocks, events[:, ADC], _describe_adc)
            self.lengths, self.dwells_s = adcs[:, 0].astype(int), adcs[:, 1]
            self.starts_s = starts[has_adc] + adcs[:, 2]
            if not (np.isfinite(adcs).all() and adcs[:, :2].min() > 0 and durations.min() >= 0):
                raise ValueError("a readout or a block has no length")
            pulses = _described(sequence, blocks, events[:, RF], _describe_pulse).reshape(-1, 4)
            pulses[:, 0] += starts[events[:, RF] > 0]
            self._pulses = pulses[pulses[:, 1] != 0]
            self.pulses = np.searchsorted(self._pulses[:, 0], self.starts_s, "right") - 1
            self.has_soft_delays = "\nextension DELAYS" in text
            self.fov_mm = _field_of_view(sequence.definitions.get("FOV"))
            triggers = sequence.trigger_library.data.values()
            self.is_triggered = any(kind == PHYSIOLOGICAL_TRIGGER for kind, *_ in triggers)
            # pypulseq unpacks a block's pulse whenever it is asked for any part of the block.
            for row in sequence.block_events.values():
                row[RF] = 0
            found = sequence.evaluate_labels(evolution="adc") if events[:, EXTENSION].any() else {}
            self.labels = {name: np.broadcast_to(v, len(adcs)) for name, v in found.items()}
            self._moments = [g and g.antiderivative() for g in sequence.get_gradients()]
            self._find_gentle_refocusing(notes)
            excited = self._pulses[self._pulses[:, 1] > 0]
            self.excitations = np.searchsorted(excited[:, 0], self.starts_s, "right") - 1
            self.frequencies_hz = np.append(excited[:, 2], 0)[self.excitations]

    def points(self) -> np.ndarray:
        """(all samples, 3) float32, in cycles per metre. An excitation starts from k = 0.

        This is `calculate_kspace` in pieces, without the path between the readouts.
        """
        limits.check_size(f"The trajectory of {self.path}", 12 * int(self.lengths.sum()))
        offsets = np.zeros((len(self._pulses) + 1, 3))  # The last stands for "no pulse yet".
        for index, moment in enumerate(self._moment_at(self._pulses[:, 0])):
            is_excitation = self._pulses[index, 1] > 0
            offsets[index] = -moment if is_excitation else -2 * moment - offsets[index - 1]
        firsts = np.cumsum(self.lengths) - self.lengths
        points = np.empty((self.lengths.sum(), 3), np.float32)
        for start in range(0, len(points), PIECE_SAMPLES):
            samples = np.arange(start, min(start + PIECE_SAMPLES, len(points)))
            owners = np.searchsorted(firsts, samples, "right") - 1
            times = self.starts_s[owners] + (samples - firsts[owners] + 0.5) * self.dwells_s[owners]
            points[samples] = self._moment_at(times) + offsets[self.pulses[owners]]
        return points

    def drop_still_axes(self, trajectory: np.ndarray) -> None:
        """Zero the slice axis of a 2D scan, where rounding leaves a trace of the gradients."""
        spans = trajectory.max((0, 1)) - trajectory.min((0, 1))
        cycles = spans * np.divide(self.fov_mm or 0, 1000)
        trajectory[..., (spans < 0.01 * spans.max()) & (cycles < 0.5)] = 0

    def _find_gentle_refocusing(self, notes: Notes) -> None:
        """An echo train's pulses may be below 90°. Where the file does not state their use,
        they refocus if that brings the next readout nearer to k = 0 than an excitation would."""
        times, effects, _, is_guess = self._pulses.T
        if not is_guess.any():
            return
        followed, firsts = np.unique(self.pulses, return_index=True)
        middles = self._moment_at((self.starts_s + self.lengths * self.dwells_s / 2)[firsts])
        middle_after = dict(zip(followed.tolist(), middles, strict=True))
        offset, n_found = np.zeros(3), 0
        for index, moment in enumerate(self._moment_at(times)):
            excited, refocused = -moment, -2 * moment - offset
            # A train goes on after a refocusing pulse, and starts after an excitation that is
            # not read out.
            is_in_train = index > 0 and (effects[index - 1] < 0 or index - 1 not in middle_after)
            if is_in_train and index in middle_after and is_guess[index] and effects[index] > 0:
                distances = np.linalg.norm(middle_after[index] + [refocused, excited], axis=1)
                if distances[0] < 0.9 * distances[1] - 1:
                    effects[index], n_found = -1, n_found + 1
            offset = excited if effects[index] > 0 else refocused
        if n_found:
            notes.append(
                f"{self.path.name} does not state its pulses' use. {n_found:,} of at most 90° are "
                "taken to refocus, as they go on with an echo train."
            )

    def _moment_at(self, times: np.ndarray) -> np.ndarray:
        return np.stack(
            [m(times.clip(m.x[0], m.x[-1])) if m else 0 * times for m in self._moments], -1
        )


@contextmanager
def _quietly(path: Path) -> Iterator[None]:
    with limits.refusing_damage(path), warnings.catch_warnings(), redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        try:
            yield
        except KeyError as error:
            raise ValueError(f"it lacks the event or shape number {error.args[0]}") from error


def _checked_text(path: Path, notes: Notes) -> str:
    """The file with plain line ends and single spaces, and with shapes that are whole."""
    with limits.refusing_damage(path):
        limits.check_size(str(path), path.stat().st_size, MAX_TEXT_BYTES)
        text = decode_text(path.read_bytes()).lstrip("\ufeff")
        if _breaks_its_signature(text):
            notes.warn(
                f"{path.name} no longer matches its own signature, so it was edited or damaged "
                "after it was written. Check that it is the file that the scanner played."
            )
        # Without an empty line at the end, pypulseq reads the last shape for ever.
        text = "\n".join(" ".join(line.split()) for line in re.split(r"\r*\n|\r", text)) + "\n\n"
        if "[VERSION]" not in text or "[BLOCKS]" not in text:
            raise ValueError("a Pulseq sequence has the sections [VERSION] and [BLOCKS]")
        for shape in re.finditer(r"\nshape_id (\S+)\n+num_samples (\S+)\n+([^a-df-z#\[]*)", text):
            if not _unpacks_to(list(map(float, shape[3].split())), int(shape[2])):
                raise ValueError(f"shape {shape[1]} does not hold the samples that it claims")
        _check_extensions(text)
    return text


def _with_known_labels(text: str, notes: Notes) -> str:
    """pypulseq refuses a label that is newer than it, so such labels become an idle one."""
    from pypulseq.supported_labels_rf_use import get_supported_labels

    sections = r"(?<=\nextension LABEL(?:SET|INC) )[0-9]+\n(?:[0-9][^\n]*\n)*"
    names = {name for part in re.findall(sections, text) for name in re.findall("[A-Z]\\w*", part)}
    if not (unknown := sorted(names - set(get_supported_labels()))):
        return text
    notes.append(f"The sequence's labels {', '.join(unknown)[:80]} are passed over.")
    words = rf"\b({'|'.join(unknown)})\b"
    return re.sub(sections, lambda part: re.sub(words, "TRID", part[0]), text)


def _breaks_its_signature(text: str) -> bool:
    body, _, signature = text.rpartition("\n[SIGNATURE]")
    if not (stated := re.search(r"\nType md5\s+Hash ([0-9a-f]{32})", signature)):
        return False
    forms = (body, body.replace("\r", ""))
    return all(
        hashlib.md5(form.encode(), usedforsecurity=False).hexdigest() != stated[1] for form in forms
    )


def _unpacks_to(packed: list[float], n_samples: int) -> bool:
    """A value that stands twice is followed by the number of its further repeats."""
    place = count = 0
    while place < len(packed) != n_samples:
        if place + 2 < len(packed) and packed[place] == packed[place + 1]:
            place, count = place + 3, count + 2 + max(0, int(packed[place + 2]))
        else:
            place, count = place + 1, count + 1
    return 0 < n_samples <= MAX_SHAPE_SAMPLES and n_samples in (count, len(packed))


def _check_extensions(text: str) -> None:
    """Each entry names the next of its list, and pypulseq would follow a ring for ever."""
    section = re.search(r"\n\[EXTENSIONS\]\n((?:[0-9][^\n]*\n)*)", text)
    rows = [line.split() for line in section[1].splitlines()] if section else []
    following = {float(row[0]): float(row[3]) for row in rows}
    ended = {0.0}
    for entry in following:
        seen = set()
        while entry not in ended:
            if entry in seen or entry not in following:
                raise ValueError("a list of extensions has no end")
            seen.add(entry)
            entry = following[entry]
        ended |= seen


def _parse(text: str, path: Path) -> Any:
    import pypulseq

    sequence = pypulseq.Sequence(use_block_cache=False)
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder) / "copy.seq").write_bytes(text.encode("ascii", "replace"))
        try:
            sequence.read(str(copy), detect_rf_use=False, remove_duplicates=False)
        except ValueError as error:
            if not (unknown := re.search(r"section code: extension ([A-Z_]{1,40}) ", str(error))):
                raise
            raise InputError(
                f"{path} uses the extension {unknown[1]}, which this version of pypulseq cannot "
                "read. Upgrade pypulseq, or save the trajectory from the sequence's own program "
                "and name that file in dataset.trajectory."
            ) from error
    return sequence


def _described(sequence: Any, blocks: np.ndarray, ids: np.ndarray, describe: Any) -> np.ndarray:
    """`describe(block)` for each block that has an event, asked once for each distinct event."""
    _, firsts, places = np.unique(ids[ids > 0], return_index=True, return_inverse=True)
    described = [describe(sequence.get_block(block)) for block in blocks[ids > 0][firsts]]
    return np.array(described, float)[places]


def _describe_adc(block: Any) -> tuple[float, float, float]:
    return block.adc.num_samples, block.adc.dwell, block.adc.delay


def _describe_pulse(block: Any) -> tuple[float, float, float, bool]:
    """When it acts; whether it excites (1), refocuses (-1) or does neither; its frequency; and
    whether its effect is a guess."""
    from pypulseq import calc_rf_center

    pulse = block.rf
    # Files before version 1.5 do not say, so the flip angle decides.
    if is_guess := (use := pulse.use) == "undefined":
        turns = abs(np.sum(pulse.signal[:-1] * np.diff(pulse.t)))
        use = "excitation" if 360 * turns < 90.5 else "refocusing"
    effect = {"excitation": 1, "refocusing": -1}.get(use, 0)
    return pulse.delay + calc_rf_center(pulse)[0], effect, pulse.freq_offset, is_guess


def _field_of_view(definition: Any) -> tuple[float, ...] | None:
    if definition is None or isinstance(definition, str):
        return None
    sizes = np.ravel(definition).astype(float)[:3]
    if not len(sizes) or not np.isfinite(sizes).all() or sizes.max() <= 0:
        return None
    sizes = np.concatenate([sizes, sizes[:1] if len(sizes) == 1 else [], [0, 0]])[:3]
    return tuple((sizes * (1000 if sizes.max() <= LARGEST_FOV_M else 1)).tolist())
