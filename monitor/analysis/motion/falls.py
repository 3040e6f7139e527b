"""A fall: an impact and a turn of the trunk, after which the wearer is not seen to get up.

Only the trunk's direction ends one. Movement does not, as a seizure, chest compressions and being carried
all move, and neither does a sensor that falls silent.
"""

import math
from collections import deque
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from monitor.analysis.motion.orientation import Direction, degrees_between, direction_of
from monitor.analysis.motion.readings import Vectors

# An impact is heavy and sudden. Each limit lies midway between the softest fall and the briskest lying down.
_PEAK_G = 1.62
_JOLT_G = 0.68  # a reading's distance from the mean of those around it
_AROUND = 4  # readings on either side
_TURN_DEGREES = 45.0
# Lying down and catching oneself can be as hard as a soft fall. So an impact under these must come while
# the trunk is going down, and leave it nearly flat. They were chosen on the development people.
_BUMP_G, _STUMBLE_G = 2.2, 3.0
_ALREADY_DOWN_DEGREES = 55.0  # most of a second before the impact
_FLAT_DEGREES, _FLAT_FOR_S = 62.0, 3
_BACK_UP_DEGREES = 35.0
# The trunk comes to rest within this time of the impact.
_SETTLING_S = 2
_DOWN_FOR_S = 10
_UP_FOR_S = 3
# The direction before is taken from these seconds back, which are clear of the drop.
_BEFORE = (2, 4)


class _Impact(NamedTuple):
    before: Direction
    peak_g: float


class FallWatch:
    def __init__(self, fell_from: Sequence[float] = ()) -> None:
        """`fell_from` goes on with a fall that an earlier analysis saw."""
        self._seconds: deque[Vectors] = deque(maxlen=_BEFORE[1])  # newest first
        self._impacts: deque[_Impact | None] = deque(maxlen=_SETTLING_S + 1)
        self._fell_from: Direction | None = np.array(fell_from) if fell_from else None
        self._down_s, self._up_s = _DOWN_FOR_S if fell_from else 0, 0
        self._flat_s_needed = 0  # before a soft impact counts as a fall

    @property
    def fell_from(self) -> tuple[float, ...]:
        return () if self._fell_from is None else tuple(self._fell_from.tolist())

    @property
    def has_fallen(self) -> bool:
        """Also while it is too early to raise the alarm."""
        return self._fell_from is not None

    @property
    def stays_down(self) -> bool | None:
        """False takes having seen the wearer up: an alarm can stand from before this watch began."""
        if self.has_fallen:
            return self._down_s >= _DOWN_FOR_S or None
        return False if self._up_s >= _UP_FOR_S else None

    def update(self, second: Vectors | None, now: Direction | None, upright: Direction | None) -> None:
        self._down_s += 1
        if second is None or now is None:
            return
        self._impacts.append(self._impact_in(second))
        self._seconds.appendleft(second)
        for impact in () if self.has_fallen else self._impacts:
            if impact is not None and degrees_between(impact.before, now) > _TURN_DEGREES:
                self._fell_from, self._down_s, self._up_s = impact.before, 0, 0
                is_hard = any(each and each.peak_g >= _STUMBLE_G for each in self._impacts)
                self._flat_s_needed = 0 if is_hard else _FLAT_FOR_S
                return
        if self._fell_from is not None and self._flat_s_needed:
            self._confirm(degrees_between(self._fell_from, now))
        if (standing := self._fell_from if upright is None else upright) is not None:
            self._up_s = self._up_s + 1 if degrees_between(now, standing) < _BACK_UP_DEGREES else 0
        if self._up_s >= _UP_FOR_S:
            self._fell_from = None

    def _confirm(self, turn_degrees: float) -> None:
        """Someone who stumbles and stays bent over has not fallen."""
        if turn_degrees > _FLAT_DEGREES:
            self._flat_s_needed -= 1
        elif self._down_s == _DOWN_FOR_S:
            self._fell_from = None

    def _impact_in(self, second: Vectors) -> _Impact | None:
        if not self._seconds:
            return None
        readings = np.concatenate([self._seconds[0][:, -2 * _AROUND :], second], axis=1)
        squares = (readings**2).sum(axis=0)
        if (peak_g := math.sqrt(squares.max())) < _PEAK_G:
            return None
        around = sliding_window_view(readings, 2 * _AROUND + 1, axis=1).mean(axis=2)
        if np.linalg.norm(readings[:, _AROUND:-_AROUND] - around, axis=0).max() < _JOLT_G:
            return None
        earlier = list(islice(self._seconds, _BEFORE[0] - 1, None)) or [self._seconds[0]]
        before = direction_of(np.hstack(earlier).mean(axis=1))
        at = max(0, int(squares.argmax()) - 2 * _AROUND)
        shortly_before = direction_of(
            np.hstack([self._seconds[0], second])[:, at : at + _AROUND + 2].mean(axis=1)
        )
        is_bump = peak_g < _BUMP_G and degrees_between(before, shortly_before) > _ALREADY_DOWN_DEGREES
        return None if is_bump else _Impact(before, peak_g)
