"""What an analysis tells the alarms.

Watch time counts a device's signal on through all its sessions. It depends on no clock, so an alarm and a
finding are the same event exactly if they overlap in it, whichever analysis found them and however often.
"""

from dataclasses import dataclass
from typing import NamedTuple

from monitor.model.events import AlarmChange
from monitor.model.wearers import Assignment

# Watch times are sums of large and small numbers, so two that are meant to be equal can differ by this much.
ROUNDING_S = 1e-4


class Place(NamedTuple):
    """A moment of a device's signal."""

    session_id: str | None  # None before its first sample
    time_s: float  # in that session
    watch_s: float


@dataclass(frozen=True, slots=True)
class Finding:
    """A condition that has ended, or that lasts as far as its analysis has come."""

    change: AlarmChange
    assignment: Assignment  # in which it was sampled
    began: Place
    until_s: float  # the watch time of its end, or of the analysis
    age_s: float  # of the signal at `until_s`
    is_current: bool  # that signal came in time to be alarmed on
    is_late: bool  # it was found in data that was not live

    @property
    def lasts(self) -> bool:
        return self.change.end_s is None
