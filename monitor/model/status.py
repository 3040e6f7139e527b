"""The state of a device, and of the monitor itself, at one moment."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from drivers.source import LinkState
from monitor.model.alarm_record import AlarmRecord
from monitor.model.events import BeatKind, Hrv, Second, Window
from monitor.model.wearers import NOBODY, Wearer


@dataclass(slots=True)  # not frozen: thousands are made each second, and that would double their cost
class DeviceStatus:
    """A device now. While `live` is false, the heart rate, second, window and HRV are None."""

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
    wearer: Wearer = NOBODY
    second: Second | None = None  # the latest, with the rhythm, activity and posture
    beats_total: Mapping[BeatKind, int] = field(default_factory=dict)
    cleared_unseen: tuple[AlarmRecord, ...] = ()  # cleared, and in view until they are acknowledged
    on_duty: bool = True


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
