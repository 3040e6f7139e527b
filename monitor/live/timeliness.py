"""Whether a device's data is arriving as it is sampled, or is a backlog.

The measure is the offset between a chunk's arrival on the steady clock and its end on the device's own
time line (its stamps, or else its sample count). The least offset seen is the baseline, and data well
behind the baseline is late. The host's wall clock only helps to find the first baseline, so a jump of it
changes nothing later.

No evidence keeps a device late for good. A backlog comes faster than real time, so data that keeps
real-time pace is taken as live, whatever its stamps say. Only if those stamps had been right so far is it
`delayed` at first: its alarms sound, and its numbers are withheld.
"""

import math
from typing import Literal

from drivers.chunk import Chunk

Timing = Literal["live", "delayed", "late"]

LATE_S = 5.0
_SHORT_RUN_S = 4.0
_LONG_RUN_S = 30.0
_JITTER_S = 1.0
_DRIFT = 0.02  # by this share a device may sample slower than it says


class _Pace:
    """How long data has kept coming no faster than real time."""

    def __init__(self, needed_s: float) -> None:
        self._needed_s = needed_s
        self.since_s = math.inf
        self.offset_s = math.inf
        self.kept = False

    def update(self, now_s: float, offset_s: float, pause_s: float) -> None:
        if offset_s < self.offset_s - _JITTER_S or pause_s > 0.75 * self._needed_s:
            self.since_s, self.offset_s = now_s, offset_s
        self.kept = now_s - self.since_s >= self._needed_s


class Timeliness:
    """For one boot of one device. `doubtful` says that its first data may well be a backlog."""

    def __init__(self, *, doubtful: bool) -> None:
        self.timing: Timing = "late"
        self.lag_s = 0.0
        self.rushing = False  # its last chunk came faster than real time
        self.clock_error_s = 0.0  # how far its stamps are behind the host's clock, though it is live
        self._doubtful = doubtful
        self._baseline_s: float | None = None
        self._boot_time_s: float | None = None  # the stamp of index 0
        self._stamps: Literal["untested", "right", "wrong"] = "untested"
        self._arrived_s = -math.inf
        self._short, self._long = _Pace(_SHORT_RUN_S), _Pace(_LONG_RUN_S)

    @property
    def paced(self) -> bool:
        """Whether it is a stream in real time, rather than a burst or a fast replay."""
        return self._short.kept

    def observe(self, chunk: Chunk, now_s: float, wall_s: float) -> None:
        counted_s = chunk.end_index / chunk.rate_hz
        if chunk.time_s is not None:
            self._take_stamp(chunk.time_s - chunk.index / chunk.rate_hz)
        stamped_s = counted_s + (self._boot_time_s or 0.0)
        age_s = None if self._boot_time_s is None else wall_s - stamped_s
        offset_s, elapsed_s = now_s - stamped_s, now_s - self._arrived_s
        self._arrived_s, self.rushing = now_s, elapsed_s < 0.5 * chunk.count / chunk.rate_hz
        pause_s = elapsed_s - 1.5 * chunk.count / chunk.rate_hz

        if self._baseline_s is None:
            self._baseline_s = self._first_baseline(offset_s, age_s)
        elif self.timing == "live":
            self._baseline_s += _DRIFT * min(elapsed_s, LATE_S)
        if self._baseline_s is None:
            self.lag_s, on_time = max(age_s or 0.0, 0.0), False
        else:
            self._baseline_s = min(self._baseline_s, offset_s)
            self.lag_s = offset_s - self._baseline_s
            on_time = self.lag_s <= LATE_S
        if self.timing == "live" and not on_time:
            pause_s = math.inf  # the pace that it kept before says nothing of this data
        self._short.update(now_s, now_s - counted_s, pause_s)
        self._long.update(now_s, now_s - counted_s, pause_s)
        self.timing = "live" if on_time else self._by_pace(now_s, now_s - counted_s, offset_s)
        if self.timing == "live" and age_s is not None:
            self.clock_error_s = age_s - self.lag_s

    def _take_stamp(self, boot_time_s: float) -> None:
        step_s = boot_time_s - (self._boot_time_s or 0.0)
        if self._baseline_s is not None:
            if self._boot_time_s is None or (step_s < 0 and self._stamps == "wrong"):
                self._baseline_s -= step_s
            elif step_s < -LATE_S:  # its clock was set back, or this is old data: judge it afresh
                self._baseline_s, self._doubtful, self._stamps = None, False, "untested"
        self._boot_time_s = boot_time_s

    def _first_baseline(self, offset_s: float, age_s: float | None) -> float | None:
        if age_s is not None and abs(age_s) <= LATE_S:
            self._stamps = "right"
            return offset_s
        return None if self._doubtful or (age_s or 0.0) > 0 else offset_s

    def _by_pace(self, now_s: float, counted_offset_s: float, offset_s: float) -> Timing:
        if not (self._short.kept or self._long.kept):
            return "late"
        if self._stamps == "right":
            if counted_offset_s > self._long.offset_s + 2 * _JITTER_S:  # a queue that grows, not a clock
                self._long.update(now_s, counted_offset_s, math.inf)
            if not self._long.kept:
                return "delayed"
        self._baseline_s, self.lag_s, self._stamps = offset_s, 0.0, "wrong"
        return "live"
