"""Modified complete ensemble empirical mode decomposition (CEEMD)."""

import functools
from dataclasses import dataclass

import numpy as np

from monitor.compiled import compiled
from monitor.quality.ceemd_sift import TRIALS, mean_first_mode, sift
from monitor.signals import RATE_HZ, Samples

SIFTS = 5
ADDED_NOISE_MV = 0.2
STOP_BELOW_MV = 0.1
STOP_BELOW_CROSSINGS_PER_S = 1.0
FAST_MODES = 2

_SEED = 2011
_NOISE_ROWS = 1024
_STEPS = (1, 1, 2, 4, 8, 16, 32, 64)
_MARGIN = 32
_RESCALE_BEYOND = 1.25


@functools.cache
def _added_noise(order: int) -> Samples:
    """Mode `order` of seeded white noise, as a bundle of unit deviation. Trials come in opposite pairs."""
    white = np.random.default_rng(_SEED).standard_normal((_NOISE_ROWS, TRIALS // 2), np.float32)
    # Of three copies the middle one has no end effects, and so closes into a ring.
    rest = np.tile(np.hstack([white, -white, -white, white]), (3, 1))
    for _ in range(order + 1):
        mode = rest.copy()
        sift(mode, SIFTS)
        rest -= mode
    ring = mode[_NOISE_ROWS : 2 * _NOISE_ROWS]
    return np.asarray(ring / ring.std(), np.float32)


def decompose(signal: Samples, modes: int, added_noise: float) -> Samples:
    """Rows of `modes` modes and then the residue, all at the full rate and with no early stop."""
    rows = np.empty((modes + 1, signal.size), np.float32)
    rows[modes] = signal
    for order in range(modes):
        rows[order] = mean_first_mode(rows[modes], _added_noise(order), 0, added_noise, SIFTS)
        rows[modes] -= rows[order]
    return rows


@compiled
def _halve(signal: Samples) -> Samples:
    """Every other sample, after a half-band filter."""
    last = signal.size - 1
    half = np.empty(last // 2 + 1, np.float32)
    for i in range(half.size):
        near = signal[max(2 * i - 1, 0)] + signal[min(2 * i + 1, last)]
        far = signal[max(2 * i - 3, 0)] + signal[min(2 * i + 3, last)]
        half[i] = (16 * signal[2 * i] + 9 * near - far) / 32
    return half


@compiled
def _double(half: Samples, size: int) -> Samples:
    """Undo `_halve` by cubic interpolation."""
    last = half.size - 1
    signal = np.empty(size, np.float32)
    for i in range(half.size):
        signal[2 * i] = half[i]
        if 2 * i + 1 < size:
            near = half[i] + half[min(i + 1, last)]
            far = half[max(i - 1, 0)] + half[min(i + 2, last)]
            signal[2 * i + 1] = (9 * near - far) / 16
    return signal


@compiled
def peak_and_crossings(signal: Samples) -> tuple[float, int]:
    """The paper's maximum absolute amplitude and number of zero crossings, about the mean."""
    mean = 0.0
    for value in signal:
        mean += value
    mean /= signal.size
    peak, crossings = 0.0, 0
    for i in range(signal.size):
        peak = max(peak, abs(signal[i] - mean))
        if i > 0 and (signal[i] > mean) != (signal[i - 1] > mean):
            crossings += 1
    return peak, crossings


@dataclass(frozen=True, slots=True, eq=False)
class Decomposition:
    """`residues[k]` is the window less its first `k` modes, each at the rate that it was sifted at."""

    residues: tuple[Samples, ...]

    def residue(self, modes: int, step: int = 1) -> Samples:
        """What is left after so many modes, at every `step`-th sample of the window."""
        values, own_step = self.residues[modes], _STEPS[max(0, modes % len(self.residues) - 1)]
        while own_step > step:
            own_step //= 2
            values = _double(values, -(-self.residues[0].size // own_step))
        return values[:: step // own_step]

    def modes(self) -> Samples:
        """Rows of the modes and then the last residue. They add up to the window."""
        residues = np.stack([self.residue(modes) for modes in range(len(self.residues))])
        return np.vstack([-np.diff(residues, axis=0), residues[-1]])


class IncrementalCeemd:
    """Decomposes the windows of one channel, reusing what each shares with the one before."""

    def __init__(self) -> None:
        self._residues: tuple[Samples, ...] = ()
        self._start = 0
        self._added_noise = 0.0
        self.samples_sifted = 0

    def decompose(self, window: Samples, start: int, mv_per_unit: float) -> Decomposition:
        added_noise = ADDED_NOISE_MV / mv_per_unit
        if not 1 / _RESCALE_BEYOND < self._added_noise / added_noise < _RESCALE_BEYOND:
            self._residues, self._added_noise = (), added_noise
        shift = start - self._start
        shared = self._shared_samples(window, shift)
        residues = [np.array(window, np.float32)]
        for order, step in enumerate(_STEPS):
            source = residues[-1]
            if order >= FAST_MODES and _is_settled(source, window.size / RATE_HZ, mv_per_unit):
                break
            if order and step > _STEPS[order - 1]:
                source, shared = _halve(source), shared // 2
            reusable = order + 1 < len(self._residues) and shift % step == 0
            shared = max(0, shared - _MARGIN // 2) if reusable else 0
            first = max(0, shared - _MARGIN // 2)
            noise = _added_noise(min(order, 1))
            mode = mean_first_mode(source[first:], noise, start // step + first, self._added_noise, SIFTS)
            self.samples_sifted += mode.size
            residue = source.copy()
            residue[first:] -= mode
            if shared:
                residue[:shared] = self._residues[order + 1][shift // step : shift // step + shared]
            residues.append(residue)
        self._residues, self._start = tuple(residues), start
        return Decomposition(self._residues)

    def _shared_samples(self, window: Samples, shift: int) -> int:
        if not self._residues or shift < 0:
            return 0
        overlap = self._residues[0][shift : shift + window.size]
        return overlap.size if (overlap == window[: overlap.size]).all() else 0


def _is_settled(residue: Samples, duration_s: float, mv_per_unit: float) -> bool:
    peak, crossings = peak_and_crossings(residue)
    return peak * mv_per_unit < STOP_BELOW_MV or crossings < STOP_BELOW_CROSSINGS_PER_S * duration_s
