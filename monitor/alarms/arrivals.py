"""Whether a device's data is arriving as it is sampled, or is a backlog.

The measure is the offset between a chunk's arrival on the steady clock and its end on the device's own
time line (its stamps, or else its sample count). The least offset seen is the baseline, and data well
behind the baseline is not live. The host's wall clock only helps to find the first baseline, so a jump of it
changes nothing later. Nor does a leap of the device's stamps: its clock may have been set, or it may stamp
as it sends, so the count of samples goes on showing any lag.

No evidence keeps a device late for good. A backlog gains on real time, so data that does not is taken as
live, whatever its stamps say. Until that is sure, a stream near real-time pace is `delayed`: its alarms
sound, and its numbers are withheld.
"""

import math
from collections import deque
from typing import Literal, NamedTuple

from drivers.chunk import Chunk

Timing = Literal["live", "delayed", "late"]

LATE_S = 5.0
_LONGEST_INTERVAL_S = 30.0
_JITTER_S = 1.0
_DRIFT = 0.02  # by this share a device may sample faster or slower than it says
_PROBATION_S = 120.0
_OLDEST_REPEAT_S = 120.0  # a patch may send again what it is not sure has arrived


class _Pace:
    """Whether data has come for `needed_s` without a pause, and without gaining more than a share of that."""

    def __init__(
        self, needed_s: float, *, gain: float, jitter_s: float, pause_s: float, steps: int = 0
    ) -> None:
        self._steps, self._step_s = steps, 0.0
        self._needed_s, self._gain, self._jitter_s, self._pause_s = needed_s, gain, jitter_s, pause_s
        self._since_s = 0.0
        self.offset_s = math.inf
        self.kept = False

    def update(self, now_s: float, offset_s: float, pause_s: float) -> None:
        allowed_s = self._jitter_s + self._gain * (now_s - self._since_s)
        if pause_s > self._pause_s:
            self._since_s, self.offset_s, self._step_s = now_s, offset_s, 0.0
        elif offset_s < self.offset_s - allowed_s:
            self._step_s = min(max(self._step_s, now_s - self._since_s), self._needed_s)
            self._since_s, self.offset_s = now_s, offset_s
        # A slow backlog gains a message at a time, and keeps pace for a while between two such steps.
        self.kept = now_s - self._since_s >= max(self._needed_s, self._steps * self._step_s)


class _Excuse(NamedTuple):
    """A lag that was put down to the device's clock, and what to go back to if it shrinks after all."""

    at_s: float
    offset_s: float
    baseline_s: float | None


class Arrivals:
    """For one boot of one device. `doubtful` says that its first data may well be a backlog.

    `behind_s` is how far its count has fallen behind since it was last heard, before the monitor started,
    if that count goes on.
    `sampled_s` is when its last sample before these was taken.
    """

    def __init__(
        self, *, doubtful: bool, behind_s: float | None = None, sampled_s: float = -math.inf
    ) -> None:
        self.timing: Timing = "late"
        self.lag_s = 0.0
        self.overdue_s = 0.0  # this much of the last chunk's start is late, though its end is not
        self.interval_s = 0.0  # the usual time between its messages
        self.rushing = False  # its last chunk came faster than real time
        self.sampled_s = sampled_s  # when its newest sample was taken, on the steady clock
        self.clock_error_s = 0.0  # how far its stamps are behind the host's clock, though it is live
        self._doubtful, self._behind_s = doubtful, behind_s or 0.0
        self._oldest_repeat_s = _OLDEST_REPEAT_S if behind_s is None else LATE_S
        self._may_lag_more = False  # it may have been behind already when it was last heard
        self._leapt_s = 0.0  # by how much its stamps have run ahead of its count, until it is on time again
        self._baseline_s: float | None = None
        self._boot_time_s: float | None = None  # the stamp of index 0
        self._stamps: Literal["untested", "right", "wrong"] = "untested"
        self._excuse: _Excuse | None = None
        self._arrived_s, self._next_index = -math.inf, 0
        self._intervals_s: deque[float] = deque(maxlen=5)
        self._flowing = _Pace(4, gain=0.5, jitter_s=0.3, pause_s=3)
        self._steady = _Pace(4, gain=_DRIFT, jitter_s=0.3, pause_s=2, steps=3)
        self._settled = _Pace(30, gain=_DRIFT, jitter_s=_JITTER_S, pause_s=22)

    @property
    def paced(self) -> bool:
        """Whether it is a stream near real time, rather than a burst or a fast replay."""
        return self._flowing.kept

    def observe(self, chunk: Chunk, now_s: float, wall_s: float) -> None:
        length_s, counted_s = chunk.count / chunk.rate_hz, chunk.end_index / chunk.rate_hz
        if chunk.time_s is not None:
            self._take_stamp(chunk.time_s - chunk.index / chunk.rate_hz, wall_s - chunk.time_s - length_s)
        stamped_s = counted_s + (self._boot_time_s or 0.0)
        age_s = None if self._boot_time_s is None else wall_s - stamped_s
        offset_s, elapsed_s = now_s - stamped_s, now_s - self._arrived_s
        self._arrived_s, self.rushing = now_s, elapsed_s < 0.5 * length_s
        self._learn_interval(min(length_s, elapsed_s))
        counted_offset_s = now_s - counted_s
        self._review_excuse(now_s, counted_offset_s)

        on_time = self._measure_lag(now_s, offset_s, age_s, length_s, elapsed_s)
        # The pace that it kept while it was live says nothing of late data.
        pause_s = math.inf if self.timing == "live" and not on_time else elapsed_s - 1.5 * length_s
        for pace in (self._flowing, self._settled):
            pace.update(now_s, counted_offset_s, pause_s)
        # What follows a gap has been held back, which for a few seconds hides that a backlog gains.
        follows_gap, self._next_index = chunk.index != self._next_index, chunk.end_index
        self._steady.update(now_s, counted_offset_s, math.inf if follows_gap else pause_s)
        self.timing = "live" if on_time else self._by_pace(now_s, counted_offset_s, offset_s)
        self.sampled_s = now_s - self.lag_s
        if self.timing == "live" and age_s is not None:
            self.clock_error_s = age_s - self.lag_s
            self._leapt_s = self._leapt_s if self.lag_s > _JITTER_S else 0.0

    def _learn_interval(self, interval_s: float) -> None:
        """A patch that sends ten seconds at a time is not silent in between. One upload proves nothing."""
        self._intervals_s.append(interval_s)
        if (count := len(self._intervals_s)) > 1:
            self.interval_s = min(sorted(self._intervals_s)[(count - 1) // 2], _LONGEST_INTERVAL_S)

    def _take_stamp(self, boot_time_s: float, age_s: float) -> None:
        step_s = boot_time_s - (self._boot_time_s or 0.0)
        if self._baseline_s is None:
            pass
        elif self._boot_time_s is None or (step_s < 0 and self._stamps == "wrong" and not self._leapt_s):
            self._baseline_s -= step_s
        elif step_s < -LATE_S - self._leapt_s and age_s > self.lag_s + LATE_S:
            # Its clock was set back, or this is old data: judge it afresh.
            self._baseline_s, self._doubtful, self._stamps = None, True, "untested"
        elif abs(step_s) > _JITTER_S or self._leapt_s:
            self._baseline_s -= step_s
            self._leapt_s = max(self._leapt_s + step_s, 0.0)
            self._stamps = "untested" if step_s > LATE_S else self._stamps
        if abs(step_s) > LATE_S:
            self._excuse = None
        self._boot_time_s = boot_time_s

    def _review_excuse(self, now_s: float, counted_offset_s: float) -> None:
        if (excuse := self._excuse) is None:
            return
        if now_s - excuse.at_s > _PROBATION_S:
            self._excuse = None
        elif counted_offset_s < excuse.offset_s - 2 * _JITTER_S - _DRIFT * (now_s - excuse.at_s):
            self._baseline_s, self._stamps, self._excuse = excuse.baseline_s, "right", None

    def _measure_lag(
        self, now_s: float, offset_s: float, age_s: float | None, length_s: float, elapsed_s: float
    ) -> bool:
        """Whether the chunk's end is on time."""
        self.overdue_s = 0.0
        if self._baseline_s is None:
            behind_s, self._behind_s = self._behind_s, 0.0
            old_s, oldest_s = max(age_s or 0.0, 0.0), max(now_s - self.sampled_s - length_s, 0.0)
            goes_on_from_last = math.isinf(elapsed_s) and old_s > LATE_S >= abs(old_s - oldest_s)
            # New samples are not much older than the last, whatever a slow clock says.
            old_s = oldest_s if old_s > oldest_s + self._oldest_repeat_s else old_s
            if behind_s > old_s + LATE_S:
                self._baseline_s, self._leapt_s = offset_s - behind_s, behind_s
                self._may_lag_more = self._doubtful
            elif age_s is not None and abs(age_s) <= LATE_S:
                self._baseline_s, self._stamps = offset_s - max(min(behind_s, age_s), 0.0), "right"
            elif goes_on_from_last:
                self._baseline_s, self._stamps = offset_s - old_s, "right"
            elif self._doubtful or (age_s or 0.0) > 0:
                self.lag_s = old_s
                return False
            else:
                self._baseline_s = offset_s + length_s  # nothing says when its first samples were taken
        elif self.timing == "live":
            self._baseline_s += _DRIFT * min(elapsed_s, LATE_S)
        start_lag_s = offset_s + length_s - self._baseline_s
        self._baseline_s = min(self._baseline_s, offset_s)
        self.lag_s = offset_s - self._baseline_s
        if self.lag_s > LATE_S or (self._may_lag_more and (age_s is None or abs(age_s) > LATE_S)):
            return False
        self.overdue_s, self._may_lag_more = max(start_lag_s - LATE_S - self.interval_s, 0.0), False
        return True

    def _by_pace(self, now_s: float, counted_offset_s: float, offset_s: float) -> Timing:
        is_trusted = self._stamps == "right"  # its time line has been borne out, so it takes more to doubt it
        grown_s = counted_offset_s - self._settled.offset_s
        if is_trusted and grown_s > (2 * _JITTER_S if self.paced else LATE_S):
            self._settled.update(now_s, counted_offset_s, math.inf)  # a queue that grows, not a clock
        is_steady = self._steady.kept and not is_trusted
        if is_steady or self._settled.kept:
            pace = self._steady if is_steady else self._settled
            self._excuse = _Excuse(now_s, min(pace.offset_s, counted_offset_s), self._baseline_s)
            # The long measure allows for pauses, and what has piled up in one is a lag all the same.
            self.lag_s = 0.0 if is_steady else max(counted_offset_s - pace.offset_s, 0.0)
            self._baseline_s, self._stamps, self._may_lag_more = offset_s - self.lag_s, "wrong", False
            self._settled.update(now_s, counted_offset_s, math.inf)
            if self.lag_s <= LATE_S:
                return "live"
        return "delayed" if self.paced else "late"
