"""A session, and what is shown of it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from drivers.chunk import Unit
from monitor.model.events import BeatKind, NoiseSpan
from monitor.model.learned import NOTHING_LEARNED, Learned
from monitor.model.wearers import LimitValues, TimelineEntry, Wearer, latest_wearer


@dataclass(frozen=True, slots=True, eq=False)
class Trace:
    """Raw samples, with what was found in them."""

    session_id: str
    start_s: float
    rate_hz: float
    unit: Unit
    samples: NDArray[np.float64]  # (channels, count), NaN in gaps
    channel: int = 0  # the best one
    beats: tuple[tuple[float, bool | None], ...] = ()  # time and validity; None while undecided
    spans: tuple[NoiseSpan, ...] = ()
    beat_kinds: Mapping[float, BeatKind] = field(default_factory=dict)  # by time, where known


@dataclass(frozen=True, slots=True, kw_only=True)
class SessionRecord:
    """Open until `end_reason` is set; finished, and graded, once `ended_at_s` is set too.

    Indexes are the device's own, counted since its boot.
    """

    id: str
    device: str
    boot: str
    rate_hz: float
    unit: Unit
    channels: int
    settings: str  # the AnalysisSettings as JSON, so that analysing again gives the same
    first_index: int
    end_index: int
    started_at_s: float  # Unix time, as are the next two
    last_data_at_s: float
    ended_at_s: float | None = None
    samples_lost: int = 0
    end_reason: str | None = None
    grade: str | None = None
    p_noisy: float | None = None
    timeline: tuple[TimelineEntry, ...] = ()
    inherited: Learned = NOTHING_LEARNED  # from the wearer's session before
    learned: Learned = NOTHING_LEARNED  # so far, for the session after
    assigned_at_s: float = 0.0  # the `from_s` of the assignment in which it was sampled
    # The watch time of its first sample. That counts a device's signal on through all its sessions.
    watch_from_s: float = 0.0

    @property
    def duration_s(self) -> float:
        return self.seconds_at(self.end_index)

    def seconds_at(self, index: int) -> float:
        return (index - self.first_index) / self.rate_hz

    def watch_time_at(self, index: int) -> float:
        return self.watch_from_s + (index - self.first_index) / self.rate_hz

    def index_at(self, time_s: float) -> int:
        """The nearest index within the session."""
        return self.first_index + round(min(max(time_s, 0.0), self.duration_s) * self.rate_hz)

    @property
    def limits(self) -> LimitValues:
        """Those that it began with."""
        return dict(json.loads(self.settings).get("alarms", {}))

    @property
    def wearer(self) -> Wearer:
        return latest_wearer(self.timeline)


@dataclass(frozen=True, slots=True)
class TrendPoint:
    time_s: float
    heart_rate_bpm: float | None
    quality: float | None
    rmssd_ms: float | None
