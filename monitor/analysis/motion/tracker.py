"""One wearer's movement, second by second. It runs `LAG_S` behind the ECG, as the readings may."""

import math
from collections import Counter, deque
from typing import NamedTuple, TypeVar

import numpy as np

from drivers.chunk import Acceleration
from monitor.analysis.motion.activity import JUDGED_S, activity_of, cadence_of_run_hz, is_still
from monitor.analysis.motion.falls import FallWatch
from monitor.analysis.motion.orientation import Upright, direction_of
from monitor.analysis.motion.readings import LAG_S, Readings, Vectors
from monitor.model.events import Activity, Posture
from monitor.model.learned import Learned

_Name = TypeVar("_Name")

_LONGEST_WINDOW_S = 10
_ON_FOOT, _ON_FOOT_FOR_S = ("walking", "running"), 5
# A sensor that does not feel gravity for a whole second is broken, or its unit is wrong.
_LEAST_GRAVITY_G = 0.1


class Motion(NamedTuple):
    """The defaults are those of a device without an accelerometer."""

    activity: Activity | None = None
    posture: Posture | None = None
    still_for_s: int | None = None
    stays_down: bool | None = None  # after a fall; None until the wearer is seen to be down or up


class WindowMotion(NamedTuple):
    activity: Activity | None = None  # for most of it, as is the posture
    posture: Posture | None = None
    moved: bool | None = None  # None where the sensor can neither confirm nor rule out movement


_UNKNOWN = Motion()


class MotionTracker:
    __slots__ = (
        "_falls", "_history", "_now_s", "_readings", "_recent", "_standing_at_s", "_still_for_s", "upright",
    )  # fmt: skip

    def __init__(self) -> None:
        self._readings: Readings | None = None  # until the device has sent one
        self._recent: deque[Vectors] = deque(maxlen=JUDGED_S)
        self._history: deque[Motion] = deque(maxlen=_LONGEST_WINDOW_S)
        self.upright = Upright()
        self._falls = FallWatch()
        self._still_for_s = 0
        self._now_s = 0
        self._standing_at_s: int | None = None

    def inherit(self, learned: Learned) -> None:
        """Before its first second, go on from what an earlier analysis knew of the same wearer."""
        self.upright, self._falls = Upright(learned.upright), FallWatch(learned.fell_from)
        self._still_for_s = learned.still_for_s

    def learned(self, qrs_heights: tuple[float, ...]) -> Learned:
        return Learned(qrs_heights, self.upright.walked, self._falls.fell_from, self._still_for_s)

    def add(self, acc: Acceleration, start_s: float, end_s: float) -> None:
        self._readings = self._readings or Readings()
        self._readings.add(acc, start_s, end_s)

    def mark_standing(self) -> None:
        """Someone says that the wearer is upright in the second just ended."""
        self._standing_at_s = self._now_s

    def next_second(self, *, in_danger: bool = False) -> Motion:
        """`in_danger` keeps chest compressions from being learned as an upright walk."""
        self._now_s += 1
        if self._readings is None:
            return _UNKNOWN
        second = self._readings.take(self._now_s - LAG_S - 1)
        if second is None or np.abs(second).max() < _LEAST_GRAVITY_G:
            self._recent.clear()
            self._falls.update(None, None, None)
            motion = Motion(stays_down=self._falls.stays_down)
        else:
            motion = self._judge(second, in_danger)
        self._history.append(motion)
        return motion

    def running_cadence_hz(self) -> float | None:
        """Steps a second, of a wearer who has been upright and on foot for a while, and is running now."""
        on_foot = [each.posture == "upright" and each.activity in _ON_FOOT for each in self._history]
        if len(on_foot) < _ON_FOOT_FOR_S or not all(on_foot[-_ON_FOOT_FOR_S:]) or self._falls.has_fallen:
            return None
        return cadence_of_run_hz(np.concatenate(self._recent, axis=1))

    def over(self, length_s: float) -> WindowMotion:
        """Of the window that ends now, as far as its readings are in."""
        if not self._history:
            return WindowMotion()
        seconds = list(self._history)[-max(math.ceil(length_s) - LAG_S, 1) :]
        activity = _commonest([each.activity for each in seconds])
        moved = None if activity in (None, "still") else True
        if all(each.activity == "still" for each in seconds):
            moved = False
        return WindowMotion(activity, _commonest([each.posture for each in seconds]), moved)

    def _judge(self, second: Vectors, in_danger: bool) -> Motion:
        self._recent.append(second)
        now, activity = direction_of(second.sum(axis=1)), activity_of(np.concatenate(self._recent, axis=1))
        if self._standing_at_s == self._now_s - LAG_S:
            self.upright.set(now)
        elif activity in _ON_FOOT and not (in_danger or self._falls.has_fallen):
            self.upright.learn(now)
        self._falls.update(second, now, self.upright.direction)
        self._still_for_s = self._still_for_s + 1 if is_still(second, 1) else 0
        return Motion(activity, self.upright.posture(now), self._still_for_s, self._falls.stays_down)


def _commonest(names: list[_Name | None]) -> _Name | None:
    """The later of two that tie."""
    counts = Counter(name for name in reversed(names) if name is not None)
    return counts.most_common(1)[0][0] if counts else None
