"""What an accelerometer on a simulated wearer's chest feels.

Sizes and paces are about the medians of the UMAFall chest recordings: walking 0.17 g RMS at 1.8 steps a
second, jogging 0.7 g at 2.7, and a fall that dips to 0.3 g and strikes with 3 g.
"""

import math

import numpy as np
from numpy.typing import NDArray

from firmware_sim.script import Movement, Script

Values = NDArray[np.float64]

_LYING_DOWN_S = 4.0
_FALL_S = 0.7
_IMPACT_MG, _IMPACT_S = 2600.0, 0.05
_FADE_S = 1.0
# Steps a second, and the peak of the bounce in milli-g.
_GAITS = {"walking": (1.8, 230.0), "running": (2.7, 900.0)}
_SHIFT_EVERY_S, _SHIFT_MG = 7.0, 130.0


class Body:
    """A function of time, so that sensors of any rate can sample it. `random` picks how it is worn."""

    def __init__(self, script: Script, random: np.random.Generator, repeat_every_s: float = math.inf) -> None:
        self._script, self._repeat_every_s = script, repeat_every_s
        self._starts_s = np.array([scene.start_s for scene in script])
        turn, _ = np.linalg.qr(random.standard_normal((3, 3)))
        self._worn = turn * random.choice([-1, 1], 3)
        self._worn *= np.linalg.det(self._worn)  # a turn, and no mirror image
        side = random.uniform(0, 2 * np.pi)
        # The way in which the wearer goes down.
        self._down = np.array([[np.cos(side)], [np.sin(side)], [0.0]])
        self._pace = random.uniform(0.93, 1.07)
        self._phases = random.uniform(0, 2 * np.pi, (3, 1))
        self._hiss_hz = random.uniform(3e3, 9e3, (4, 3, 1))

    def at(self, times_s: Values) -> Values:
        """Whole milli-g, of shape (3, count)."""
        story_s = times_s % self._repeat_every_s
        numbers = np.maximum(np.searchsorted(self._starts_s, story_s, "right") - 1, 0)
        befores = np.where((numbers > 0) | (times_s >= self._repeat_every_s), numbers - 1, 0)
        felt = np.empty((3, times_s.size))
        for number, before in set(zip(numbers.tolist(), befores.tolist(), strict=True)):
            chosen, scene = (numbers == number) & (befores == before), self._script[number]
            since_s = story_s[chosen] - scene.start_s
            felt[:, chosen] = self._felt(
                self._script[before].movement, scene.movement, since_s, times_s[chosen]
            )
        # Far above any sensor's rate, these fold down into noise.
        hiss = 2.5 * np.sin(2 * np.pi * self._hiss_hz * times_s).sum(axis=0)
        return np.asarray(np.rint(self._worn @ felt + hiss))

    def _felt(self, before: Movement, now: Movement, since_s: Values, times_s: Values) -> Values:
        """Forward, sideways and up, as the wearer's trunk has them."""
        falls = now == "fallen" and not _is_down(before)
        done = _smooth(since_s / (_FALL_S if falls else _LYING_DOWN_S))
        tilt = np.radians(86) * (_is_down(before) + (_is_down(now) - _is_down(before)) * done)
        weight_mg = np.full(times_s.size, 1000.0)
        if falls:
            after_s = since_s - _FALL_S
            weight_mg -= 700 * _bump(after_s + 0.25, 0.13)
            weight_mg += _IMPACT_MG * (_bump(after_s, _IMPACT_S) + 0.2 * _bump(after_s - 0.3, _IMPACT_S))
        gravity = weight_mg * (np.cos(tilt) * np.array([[0], [0], [1]]) - np.sin(tilt) * self._down)
        fade = _smooth(since_s / (_FALL_S / 2 if falls else _FADE_S))
        return np.asarray(gravity + fade * self._own(now, times_s) + (1 - fade) * self._own(before, times_s))

    def _own(self, movement: Movement, times_s: Values) -> Values:
        """What the wearer adds to gravity."""
        breath = np.array([[6], [1], [2]]) * np.sin(2 * np.pi * 0.25 * times_s + self._phases)
        if movement in _GAITS:
            steps_hz, bounce_mg = _GAITS[movement]
            step = 2 * np.pi * self._pace * steps_hz * times_s + 0.4 * np.sin(0.9 * times_s)
            # The trunk rocks sideways once in two steps, and each heel strike is sharper than a sine.
            swings = [0.4 * np.sin(step + 1), 0.35 * np.sin(step / 2), np.cos(step) + 0.3 * np.cos(2 * step)]
            return np.asarray(breath + bounce_mg * np.array(swings))
        if movement in ("fallen", "motionless"):
            return np.asarray(breath)
        # Nobody who is awake keeps quite still: there is a sway, and now and then a shift of weight.
        sway = 9 * np.sin(2 * np.pi * np.array([[0.31], [0.43], [0.7]]) * times_s + self._phases)
        shift = _bump((self._pace * times_s + self._phases[0]) % _SHIFT_EVERY_S - _SHIFT_EVERY_S / 2, 0.3)
        return np.asarray(breath + sway + _SHIFT_MG * shift * np.sin(8 * times_s + self._phases))


def _is_down(movement: Movement) -> bool:
    return movement in ("lying", "fallen")


def _smooth(share: Values) -> Values:
    return np.asarray(np.sin(np.pi / 2 * share.clip(0, 1)) ** 2)


def _bump(from_peak_s: Values, width_s: float) -> Values:
    return np.asarray(np.exp(-0.5 * np.square(from_peak_s / width_s).clip(max=100)))
