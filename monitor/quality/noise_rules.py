"""Decision rules that name and locate baseline wander, muscle noise and mains."""

from dataclasses import dataclass

import numpy as np

from monitor.events import NoiseKind, NoiseSpan
from monitor.quality.ceemd import FAST_MODES, IncrementalCeemd, peak_and_crossings
from monitor.signals import RATE_HZ, Samples


@dataclass(frozen=True, slots=True)
class NoiseFindings:
    """The levels are measured whether or not they were enough to name the noise."""

    spans: tuple[NoiseSpan, ...]  # times are stream samples / RATE_HZ
    wander_mv: float  # peak, from the window's mean level
    muscle_mv: float  # RMS between the beats
    mains_mv: float  # amplitude
    mains_hz: float | None  # as sampled, so perhaps an alias; None unless `powerline` is named


class NoiseTracker:
    """Judges the windows of one channel."""

    def __init__(self, source_rate_hz: float) -> None:
        self._source_rate_hz = source_rate_hz
        self._ceemd = IncrementalCeemd()

    def judge(self, window: Samples, start: int, mv_per_unit: float) -> NoiseFindings:
        """`window` is 5-10 s from stream sample `start`. Windows may overlap, abut or skip."""
        parts = self._ceemd.decompose(window, start, mv_per_unit)
        wander_mv = peak_and_crossings(parts.residues[-1])[0] * mv_per_unit
        fast = (window - parts.residue(FAST_MODES)) * mv_per_unit
        spectrum = np.abs(np.fft.rfft(fast)) * 2 / fast.size
        lowest = 35 * fast.size // RATE_HZ
        line = lowest + int(spectrum[lowest:].argmax())
        mains_mv, muscle_mv = float(spectrum[line]), float(np.median(np.abs(fast))) * 1.48
        kinds: list[NoiseKind] = ["baseline_wander"] if wander_mv > 0.22 else []
        hums = mains_mv > max(0.025, muscle_mv / 3)
        kinds += ["powerline"] if hums else ["muscle"] if muscle_mv > 0.03 else []
        spans = tuple(NoiseSpan(kind, start / RATE_HZ, (start + window.size) / RATE_HZ) for kind in kinds)
        return NoiseFindings(
            spans, wander_mv, muscle_mv, mains_mv, line * RATE_HZ / fast.size if hums else None
        )
