"""A synthetic heart: when it beats, and what each beat looks like on the skin.

Each wave is a Gaussian in time, as in McSharry's model, but laid down beat by beat in place of
integrating his oscillator. That is far cheaper and lets one beat differ from the next.
"""

import math

import numpy as np
from numpy.typing import NDArray

from firmware_sim.script import Scene

_BEFORE_S, _AFTER_S = 0.35, 0.75  # how far a beat reaches from its R peak
_USUAL_BPM = {"af": 105.0, "vt": 180.0}
# Rows are P, Q, R, S, the rise of the ST segment, and T. Columns are time in s, width in s, height in mV.
_NORMAL = np.array(
    [
        [-0.165, 0.022, 0.12],
        [-0.027, 0.008, -0.10],
        [0.0, 0.0105, 1.15],
        [0.027, 0.010, -0.26],
        [0.195, 0.060, 0.09],
        [0.265, 0.040, 0.24],
    ]
)
_VENTRICULAR = np.array(
    [
        [-0.165, 0.022, 0.0],
        [-0.040, 0.020, 0.30],
        [0.0, 0.027, 1.35],
        [0.070, 0.030, -0.40],
        [0.180, 0.060, -0.25],
        [0.270, 0.055, -0.42],
    ]
)
# How strongly each of three leads sees each wave.
_LEADS = np.array([[1.0] * 6, [0.6, 0.2, 0.45, 2.6, 1.0, 0.9], [0.7, 1.2, 0.8, 0.4, 0.6, 0.7]])


class Heart:
    def __init__(self, rate_hz: float, channels: int, random: np.random.Generator) -> None:
        self._rate_hz = rate_hz
        self._random = random
        self._leads = _LEADS[:channels]
        self._normal = _NORMAL * random.uniform([0.93, 0.88, 0.75], [1.07, 1.12, 1.25], _NORMAL.shape)
        self._resting_bpm = random.uniform(58, 80)
        self._breath_hz = random.uniform(0.2, 0.3)
        self._bpm: float | None = None
        self._drift = 0.0
        self._beat_s = random.uniform(0.35, 0.8)
        self._kind = "normal"
        self._pause_s = 0.0
        self._rr_s = 60 / self._resting_bpm
        self._overhang = np.zeros((channels, 0))
        self._wave_phases = random.uniform(0, 2 * np.pi, 3)
        self._wave_hz = np.array([4.3, 5.1, 6.2])

    def render(self, start: int, count: int, scene: Scene) -> NDArray[np.float64]:
        """Millivolts for the `count` samples from `start`. Calls must follow on from one another."""
        reach = math.ceil((_BEFORE_S + _AFTER_S) * self._rate_hz) + 2
        signal = np.zeros((len(self._leads), count + reach))
        signal[:, : self._overhang.shape[1]] = self._overhang
        while self._beat_s - _BEFORE_S < (start + count) / self._rate_hz:
            if scene.rhythm not in ("vf", "asystole"):
                self._draw_beat(signal, start, scene)
            self._schedule_beat(scene)
        self._overhang = signal[:, count:]
        if scene.rhythm in ("vf", "af"):
            height_mv = 0.55 if scene.rhythm == "vf" else 0.04
            signal[:, :count] += height_mv * self._leads[:, 2:3] * self._fibrillation(count)
        return signal[:, :count]

    def _draw_beat(self, signal: NDArray[np.float64], start: int, scene: Scene) -> None:
        is_wide = self._kind == "ventricular" or scene.rhythm == "vt"
        waves = (_VENTRICULAR if is_wide else self._normal).copy()
        # The QT interval, and less so the PR interval, shorten as the heart speeds up.
        stretch = math.sqrt(min(self._rr_s, 1.4))
        waves[4:, :2] *= stretch
        waves[0, 0] *= 0.5 + 0.5 * stretch
        if scene.rhythm == "af":
            waves[0, 2] = 0
        elif self._kind == "atrial":
            waves[0, 2] *= -0.7
        waves[1:4, 2] *= 1 + 0.05 * self._breath() + 0.015 * self._random.standard_normal()
        first = max(math.ceil((self._beat_s - _BEFORE_S) * self._rate_hz), start)
        last = math.floor((self._beat_s + _AFTER_S) * self._rate_hz)
        times_s = np.arange(first, last) / self._rate_hz - self._beat_s
        squares = np.minimum(((times_s - waves[:, :1]) / waves[:, 1:2]) ** 2, 60)
        signal[:, first - start : last - start] += (self._leads * waves[:, 2]) @ np.exp(-0.5 * squares)

    def _schedule_beat(self, scene: Scene) -> None:
        target_bpm = scene.heart_rate_bpm or _USUAL_BPM.get(scene.rhythm, self._resting_bpm)
        if self._bpm is None or scene.rhythm != "sinus" or not scene.ramp_s:
            self._bpm = target_bpm
        else:
            self._bpm += (target_bpm - self._bpm) * -math.expm1(-self._rr_s / scene.ramp_s)
        self._rr_s = 60 / self._bpm
        interval_s = self._rr_s * self._variation(scene) + self._pause_s
        chance = self._random.random() if scene.rhythm == "sinus" and self._kind == "normal" else 1.0
        self._kind, self._pause_s = "normal", 0.0
        if chance < scene.ventricular_share:
            # The sinus node keeps its pace, so the pause makes up for the early beat.
            self._kind, self._pause_s = "ventricular", 0.38 * interval_s
            interval_s -= self._pause_s
        elif chance < scene.ventricular_share + scene.atrial_share:
            self._kind, self._pause_s = "atrial", 0.08 * interval_s
            interval_s *= 0.68
        self._beat_s += interval_s

    def _variation(self, scene: Scene) -> float:
        if scene.rhythm == "af":
            return float(self._random.uniform(0.6, 1.4))
        if scene.rhythm == "vt":
            return float(self._random.uniform(0.98, 1.02))
        self._drift = 0.9 * self._drift + 0.008 * self._random.standard_normal()
        blood_pressure_wave = 0.02 * math.sin(2 * math.pi * 0.1 * self._beat_s)
        # Variability fades with effort.
        return 1 + min(self._rr_s, 1.0) ** 2 * (0.035 * self._breath() + blood_pressure_wave + self._drift)

    def _breath(self) -> float:
        return math.sin(2 * math.pi * self._breath_hz * self._beat_s)

    def _fibrillation(self, count: int) -> NDArray[np.float64]:
        """Three wavelets whose rates roam, so that the sum waxes and wanes and never repeats."""
        target_hz = self._random.normal([4.6, 5.2, 6.0], 0.55)
        rates_hz = np.linspace(self._wave_hz, target_hz, count, axis=1)
        phases = self._wave_phases[:, None] + 2 * np.pi * np.cumsum(rates_hz, axis=1) / self._rate_hz
        self._wave_hz, self._wave_phases = target_hz, phases[:, -1]
        waves = np.sin(phases) + 0.18 * np.sin(2 * phases + 0.8)
        return np.asarray(np.array([0.4, 0.8, 0.3]) @ waves)
