"""Intervals that the detector trusts, though the rhythm around them says that it was misled.

The network sees a second or two. It cannot know that a knock has left it blind, or that the steps of a runner
have begun to fall between the beats. Both show as a leap in the rate, with a cause beside it.
"""

import math
from collections import deque
from statistics import median

from monitor.analysis.beats.channel_second import KNOCK_SHIFT, DetectorSecond
from monitor.analysis.beats.detection import Detection

_USUAL_INTERVALS = 7
_FORGOTTEN_AFTER_S = 10.0  # without a trusted interval; any rate may then be the true one
# Times the usual interval: a missed beat doubles it, and an invented one halves it.
_LONG, _SHORT = 1.6, 0.7
# A knock rules the network's gain, or blinds the amplifier, for some seconds.
_BLINDED_FOR_S = 4.0
_KNOCK_SPREAD = 8.0  # times the QRS height; ventricular beats stay under it


class IntervalCheck:
    __slots__ = ("_knocked_s", "_last_may_be_noise", "_trusted_s", "_usual_s")

    def __init__(self) -> None:
        self._usual_s: deque[float] = deque(maxlen=_USUAL_INTERVALS)
        self._trusted_s = 0.0  # when the last of those ended
        self._knocked_s = -math.inf
        self._last_may_be_noise = False

    def apply(self, now_s: int, second: DetectorSecond) -> None:
        """Clears `rr_trusted` where it must."""
        lead = second.channels[second.lead]
        if (
            lead.qrs_height
            and max(lead.newest_shift / KNOCK_SHIFT, lead.newest_spread / _KNOCK_SPREAD) > lead.qrs_height
        ):
            self._knocked_s = now_s
        for beat in second.detections:
            may_be_noise = beat.may_be_noise and beat.ventricular < 0.5
            if beat.rr_trusted and beat.rr_s:
                beat.rr_trusted = not self._is_misled(
                    beat, beat.rr_s, may_be_noise or self._last_may_be_noise
                )
                if beat.rr_trusted:
                    self._usual_s.append(beat.rr_s)
                    self._trusted_s = beat.time_s
            self._last_may_be_noise = may_be_noise

    def _is_misled(self, beat: Detection, rr_s: float, in_noise: bool) -> bool:
        start_s = beat.time_s - rr_s
        if start_s - self._trusted_s > _FORGOTTEN_AFTER_S:
            self._usual_s.clear()
        after_knock = start_s - _BLINDED_FOR_S < self._knocked_s
        if not (after_knock or in_noise) or len(self._usual_s) < 3:
            return False
        ratio = rr_s / median(self._usual_s)
        return (after_knock and ratio > _LONG) or (in_noise and ratio < _SHORT)
