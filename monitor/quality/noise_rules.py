"""Decision rules that name and locate baseline wander, muscle noise and mains.

After "Detection, localization and classification of ECG noises" by modified CEEMD: the first modes
hold muscle noise and mains, the residue holds the wander. Departures from the paper:

- Wander is named from 0.2 mV, not 0.1, which the breathing of a resting person reaches. A running median
  has to agree with the residue, in which wide, tall or slow beats leave waves of their own.
- The paper calls a pulse of the fast signal noise unless it is 50-300 ms wide, and does not say how it
  forms pulses. Here pulses under 300 ms are cut away at every height and the rest is measured. Those
  under 50 ms go too, as pacing spikes are no noise.
- Mains is first sought at 50 and 60 Hz or their aliases, by its steady phase. That finds hum far weaker
  than the QRS, and hum together with muscle noise, which the paper's six groups cannot express. The
  paper's autocorrelation rule then judges the fast noise that is left.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from monitor.events import NoiseKind, NoiseSpan
from monitor.quality.ceemd import FAST_MODES, Decomposition, IncrementalCeemd, peak_and_crossings
from monitor.quality.mains import Hum, find_mains, find_other_tone
from monitor.quality.noise_frames import FRAMES_PER_S, power_without, runs, split, without_pulses
from monitor.signals import RATE_HZ, Samples

WANDER_MV = 0.2
MUSCLE_MV = 0.021

# No real hum is a pure tone, and the sift distorts a strong one: this share of it is not muscle.
_HUM_REMAINDER = 0.1
_BASELINE_RATE_HZ = 8
_MEDIAN_RATE_HZ = 32
_MEDIAN_S = 0.8


@dataclass(frozen=True, slots=True)
class NoiseFindings:
    """The levels are measured whether or not they were enough to name the noise."""

    spans: tuple[NoiseSpan, ...]  # times are stream samples / RATE_HZ
    wander_mv: float  # peak, from the window's mean level
    muscle_mv: float  # RMS between the beats, above about 20 Hz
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
        wander_mv, wander_runs = _wander(parts, mv_per_unit)

        fast = (parts.residue(0) - parts.residue(FAST_MODES)) * np.float32(mv_per_unit)
        frames = split(fast)
        hum = find_mains(frames, self._source_rate_hz)
        muscle_mv, muscle_runs = _muscle(frames, hum)
        if (
            muscle_runs
            and not hum.runs
            and (tone := find_other_tone(fast, frames, muscle_mv, self._source_rate_hz))
        ):
            hum = tone
            muscle_mv, muscle_runs = _muscle(frames, hum)

        located: tuple[tuple[NoiseKind, list[tuple[int, int]], int], ...] = (
            ("baseline_wander", wander_runs, -(-window.size * _BASELINE_RATE_HZ // RATE_HZ)),
            ("muscle", muscle_runs, len(frames)),
            ("powerline", hum.runs, len(frames)),
        )
        spans = tuple(
            NoiseSpan(kind, *((start + edge * window.size // count) / RATE_HZ for edge in run))
            for kind, found, count in located
            for run in found
        )
        return NoiseFindings(spans, wander_mv, muscle_mv, hum.amplitude_mv, hum.hz if hum.runs else None)


def _wander(parts: Decomposition, mv_per_unit: float) -> tuple[float, list[tuple[int, int]]]:
    slow = parts.residue(FAST_MODES, RATE_HZ // _MEDIAN_RATE_HZ)
    around = np.sort(slow[_neighbourhoods(slow.size)], axis=1)
    baseline = around[:, around.shape[1] // 2].copy()
    wander_mv = min(peak_and_crossings(line)[0] for line in (parts.residues[-1], baseline)) * mv_per_unit
    if wander_mv <= WANDER_MV:
        return wander_mv, []
    resting = np.sort(baseline)[baseline.size // 2]
    away = np.abs(baseline - resting) * mv_per_unit > WANDER_MV / 2
    # A swing passes through the resting level on its way, and is wander there too.
    return wander_mv, runs(away, bridge=3 * _BASELINE_RATE_HZ // 2)


@functools.lru_cache(maxsize=16)
def _neighbourhoods(size: int) -> NDArray[np.intp]:
    """Rows of the indices around each point of the baseline, mirrored at the ends."""
    reach = int(_MEDIAN_S * _MEDIAN_RATE_HZ / 2)
    mirrored = np.pad(np.arange(size), reach, mode="symmetric")
    return mirrored[
        np.arange(0, size, _MEDIAN_RATE_HZ // _BASELINE_RATE_HZ)[:, None] + np.arange(2 * reach + 1)
    ]


def _muscle(frames: Samples, hum: Hum) -> tuple[float, list[tuple[int, int]]]:
    power = without_pulses(power_without(frames, hum.tones_hz if hum.runs else ()))
    muscle_mv = math.sqrt(float(power.sum()) / power.size)
    limit_mv = math.hypot(MUSCLE_MV, _HUM_REMAINDER * hum.amplitude_mv)
    return muscle_mv, runs(power > limit_mv**2, bridge=FRAMES_PER_S // 2) if muscle_mv > limit_mv else []
