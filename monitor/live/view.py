"""What the HTTP server and the metrics may ask of a running monitor, alone or in a fleet."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from drivers.chunk import Unit
from drivers.source import LinkState
from monitor.events import AlarmKind, Hrv, NoiseSpan, Window
from monitor.result import Result


@dataclass(frozen=True, slots=True)
class AlarmRecord:
    id: str
    device: str
    session_id: str | None  # None for a configured device that has never sent data
    kind: AlarmKind
    state: Literal["raised", "acknowledged", "cleared"]
    detail: str
    start_s: float  # signal time
    end_s: float | None
    raised_at_s: float  # Unix time, as are the next two
    acknowledged_at_s: float | None
    cleared_at_s: float | None
    late: bool = False  # found in data that came late: recorded, never sounded or sent


@dataclass(frozen=True, slots=True)
class DeviceStatus:
    """A device now. While `live` is false, the heart rate, window and HRV are None."""

    device: str
    session_id: str | None
    live: bool  # data is arriving, is not late, and its analysis is current
    data_age_s: float | None  # of the newest sample; None before the first
    link: LinkState
    link_detail: str
    has_waveform: bool
    rate_hz: float | None
    channels: int
    duration_s: float
    battery_pct: float | None
    heart_rate_bpm: float | None
    window: Window | None
    hrv: Hrv | None
    alarms: tuple[AlarmRecord, ...]  # active ones
    samples_total: int
    samples_lost_total: int
    windows_total: int
    windows_shed_total: int
    link_events: Mapping[str, int] = field(default_factory=dict)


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


@dataclass(frozen=True, slots=True)
class SessionInfo:
    id: str
    device: str
    started_at_s: float  # Unix time
    ended_at_s: float | None
    duration_s: float
    rate_hz: float
    channels: int
    unit: Unit
    samples_lost: int
    grade: str | None
    p_noisy: float | None
    end_reason: str | None


@dataclass(frozen=True, slots=True)
class TrendPoint:
    time_s: float
    heart_rate_bpm: float | None
    quality: float | None
    rmssd_ms: float | None


@dataclass(frozen=True, slots=True)
class FleetHealth:
    workers: int
    partitions_owned: int  # by this worker
    partitions_unowned: int  # by any
    lag_s: float  # of this worker behind the stream


@dataclass(frozen=True, slots=True)
class Health:
    ready: bool
    problems: tuple[str, ...]  # faults of the monitor itself in plain words, such as a full disk
    store_ok: bool
    sources: Mapping[str, bool]  # whether each is ready
    rejected: Mapping[str, int]  # messages, by reason
    dropped: Mapping[str, int]  # items, by bounded queue
    analysis_errors_total: int
    latency_buckets: Sequence[tuple[float, int]]  # verdicts: upper bound in seconds, cumulative count
    latency_sum_s: float
    fleet: FleetHealth | None = None


class MonitorView(Protocol):
    """Plain methods answer from memory on the event loop. Async ones may read a store.

    An unknown device, session or alarm raises KeyError.
    """

    def health(self) -> Health: ...

    def devices(self) -> Sequence[DeviceStatus]:
        """Every device to show: in a fleet, those of all workers."""

    def own_devices(self) -> Sequence[DeviceStatus]:
        """The devices whose metrics this process exports."""

    async def live_trace(self, device: str, after_s: float | None, longest_s: float) -> Trace | None:
        """The newest samples past signal time `after_s`. None without a waveform or a session."""

    async def sessions(
        self, limit: int, before: str | None = None, device: str | None = None
    ) -> list[SessionInfo]:
        """Newest first, starting after the session `before`."""

    async def session(self, session_id: str) -> SessionInfo: ...

    async def result(self, session_id: str) -> Result:
        """The result so far; artefacts and grade come when the session has ended."""

    async def stored_trace(self, session_id: str, start_s: float, end_s: float) -> Trace: ...

    async def trend(self, session_id: str, most_points: int) -> list[TrendPoint]: ...

    async def alarms(
        self, limit: int, before: str | None = None, device: str | None = None, session_id: str | None = None
    ) -> list[AlarmRecord]:
        """Newest first, starting after the alarm `before`."""

    async def alarm_strip(self, alarm_id: str) -> Trace | None: ...

    async def acknowledge(self, alarm_id: str) -> AlarmRecord: ...

    async def end_session(self, session_id: str) -> SessionInfo:
        """Return once the session is graded and stored."""

    async def delete_session(self, session_id: str) -> None:
        """Raises InputError while the session is open."""
