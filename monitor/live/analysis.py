"""One analyzer in a worker, seen from the main process: how far it has come, and what it has found."""

import math
from collections import deque
from collections.abc import Iterable

from drivers.chunk import Chunk
from monitor.alarms.kinds import KINDS, NO_RATE_ALARMS
from monitor.live.jobs import Job, Start
from monitor.live.shard import Shard
from monitor.model.alarm_record import AlarmRecord
from monitor.model.events import AlarmChange, AlarmKind, Beat, Event, Hrv, Second, Window, WindowShed
from monitor.model.wearers import TimelineEntry

# A new analyzer needs this long to raise what is still present: 17 beats, or a window of fibrillation.
LONGEST_RULE_S = 15.0
_FIBRILLATION_SHOWS_S = 60.0  # of the atria
_UPRIGHT_FOR_S = 3.0
# Enough for the half minute that the dashboard draws.
_RECENT_BEATS = 160
_RECENT_WINDOWS_S = 40.0
_SECOND_LASTS_S = 2.0
_HRV_LASTS_S = 90.0


class Analysis:
    """Its events count time from `zero_s`, which like `from_s` and `position_s` is a watch time."""

    def __init__(self, shard: Shard, start: Start, zero_s: float) -> None:
        self.shard, self.key = shard, shard.new_key()
        self.zero_s = zero_s
        self.from_s = self.position_s = zero_s + start.origin_s
        self.lasting: dict[AlarmKind, AlarmChange] = {}
        self.second: Second | None = None
        self.windows: deque[Window] = deque()
        self.beats: deque[Beat] = deque(maxlen=_RECENT_BEATS)
        self.detected_s: deque[float] = deque(maxlen=_RECENT_BEATS // 4)
        self._start: Start | None = start
        self._alarms_only, self._hop_s = start.alarms_only, start.settings.window.hop_s
        self._has_begun = False
        self._window: Window | None = None
        self._hrv: Hrv | None = None
        self._entries_sent = 0
        # Since when, in the events' time, each has held in every second.
        self._rate_since_s = self._upright_since_s = math.inf

    @property
    def is_running(self) -> bool:
        return self._has_begun and not self.shard.is_closed

    @property
    def age_s(self) -> float:
        """How much signal it has seen."""
        return self.position_s - self.from_s

    @property
    def emergencies(self) -> set[AlarmKind]:
        return {kind for kind in self.lasting if KINDS[kind].is_emergency}

    def close(self) -> None:
        self.shard.abandon(self.key)

    def take(self, events: Iterable[Event], position_s: float) -> list[AlarmChange]:
        """Returns the alarm conditions that have ended."""
        self._has_begun, self.position_s, ended = True, position_s, []
        for event in events:
            match event:
                case Beat():
                    self.beats.append(event)
                case Second():
                    self._take_second(event)
                case Window():
                    self._window = event
                    self.windows.append(event)
                    while self.windows[0].end_s < event.end_s - _RECENT_WINDOWS_S:
                        self.windows.popleft()
                case WindowShed():
                    self._window = None
                case Hrv():
                    self._hrv = event
                case AlarmChange(end_s=None):
                    self.lasting[event.kind] = event
                case AlarmChange():
                    self.lasting.pop(event.kind, None)
                    ended.append(event)
        return ended

    def current_second(self) -> Second | None:
        second = self.second
        return second if second and self.position_s - self.zero_s - second.time_s <= _SECOND_LASTS_S else None

    def verdicts(self, watch_s: float) -> tuple[Window | None, Hrv | None]:
        """Those that still hold at this time."""
        time_s, window, hrv = watch_s - self.zero_s, self._window, self._hrv
        return (
            window if window and time_s - window.end_s <= self._hop_s + _SECOND_LASTS_S else None,
            hrv if hrv and time_s - hrv.end_s <= _HRV_LASTS_S else None,
        )

    def rules_out(self, alarm: AlarmRecord) -> bool:
        """Whether it has evidence that an alarm which it does not have itself is over."""
        kind, second = alarm.kind, self.second
        if second is None or kind in self.lasting or kind in ("no_data", "device_fault"):
            return False
        # Only what it has seen since the alarm began counts.
        seen_s = min(self.age_s, self.position_s - alarm.watch_from_s)
        with_rate_s = min(seen_s, second.time_s - self._rate_since_s)
        if kind == "fall":
            return min(seen_s, second.time_s - self._upright_since_s) >= _UPRIGHT_FOR_S
        if kind == "motionless":
            return seen_s > 0 and second.activity not in (None, "still")
        if kind == "atrial_fibrillation":
            return not self._alarms_only and with_rate_s >= _FIBRILLATION_SHOWS_S
        if kind in NO_RATE_ALARMS and not KINDS[kind].is_emergency:
            has_other_cause = any(other in NO_RATE_ALARMS for other in self.lasting)
            return with_rate_s >= KINDS[kind].clear_after_s or (seen_s > 0 and has_other_cause)
        return (seen_s if kind == "low_battery" else with_rate_s) >= LONGEST_RULE_S

    def _take_second(self, second: Second) -> None:
        self.second = second
        self.detected_s += second.detected_s
        self._rate_since_s = min(self._rate_since_s, second.time_s) if second.heart_rate_bpm else math.inf
        is_upright = second.posture == "upright"
        self._upright_since_s = min(self._upright_since_s, second.time_s) if is_upright else math.inf

    def _job(
        self, chunks: list[Chunk], end_index: int, signal_s: float, timeline: tuple[TimelineEntry, ...]
    ) -> Job:
        start, self._start = self._start, None
        has_grown, self._entries_sent = len(timeline) > self._entries_sent, len(timeline)
        return Job(self.key, start, timeline if has_grown else (), chunks, end_index, signal_s)
