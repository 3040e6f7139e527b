"""What is stored, as plain records. Indexes are the device's own, counted since its boot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from drivers.chunk import Unit
from monitor.model.alarm_record import AlarmRecord
from monitor.model.learned import NOTHING_LEARNED, Learned
from monitor.model.outgoing import OutgoingAlarm
from monitor.model.sessions import SessionRecord
from monitor.model.wearers import Assignment, Wearer
from monitor.result import Summary

# Of each device, so many are kept at hand for a backlog that reaches back through hand-overs.
KEPT_ASSIGNMENTS = 8


@dataclass(frozen=True, slots=True)
class StreamEnd:
    """Where a device's last session stopped, and what the next may take from it."""

    boot: str
    index: int  # the next
    reason: str
    unit: Unit = "adu"
    learned: Learned = NOTHING_LEARNED
    rate_hz: float = 0.0
    channels: int = 0
    watch_until_s: float = 0.0
    last_data_at_s: float = 0.0  # Unix time
    assigned_at_s: float = 0.0
    session_id: str | None = None
    duration_s: float = 0.0

    @classmethod
    def of(cls, last: SessionRecord) -> Self:
        return cls(
            boot=last.boot,
            index=last.end_index,
            reason=last.end_reason or "interrupted",
            unit=last.unit,
            learned=last.learned,
            rate_hz=last.rate_hz,
            channels=last.channels,
            watch_until_s=last.watch_time_at(last.end_index),
            last_data_at_s=last.last_data_at_s,
            assigned_at_s=last.assigned_at_s,
            session_id=last.id,
            duration_s=last.duration_s,
        )


@dataclass(frozen=True, slots=True)
class SampleBlock:
    """Raw samples of one session, in the form of `sample_codec`. Blocks never overlap."""

    session_id: str
    first_index: int
    end_index: int
    data: bytes


@dataclass(frozen=True, slots=True)
class JournalEntry:
    """What all devices sent since the last commit, kept until each one's next block holds it."""

    number: int
    received_at_s: float
    data: bytes
    obsolete_before: int  # entries with a lower number are in blocks by now


@dataclass(frozen=True, slots=True)
class EventBlock:
    """An `EventLog`: what the analysis reported while it read the signal between two times."""

    session_id: str
    number: int  # from 0
    start_s: float
    end_s: float
    data: bytes


@dataclass(frozen=True, slots=True)
class Checkpoint:
    """Where a session's analysis can go on from. It replaces the one before, and goes when that ends."""

    session_id: str
    index: int  # of the first sample not analysed
    event_blocks: int  # how many precede it
    data: bytes


@dataclass(frozen=True, slots=True)
class Grading:
    session_id: str
    data: bytes  # a `Summary`; empty if grading failed


@dataclass(frozen=True, slots=True)
class Restart:
    """Forget a session's event blocks and checkpoint: its analysis begins again."""

    session_id: str


@dataclass(frozen=True, slots=True)
class Settled:
    """Forget the outgoing alarm with this key: it has been delivered, or given up."""

    key: str


@dataclass(frozen=True, slots=True)
class WearerRecord:
    """A person on the roster."""

    id: str
    wearer: Wearer | None  # None forgets them


@dataclass(frozen=True, slots=True)
class WatchState:
    """What a watch keeps through a restart, beside its alarms and what its last session had learned."""

    on_duty: bool = True
    rateless_s: float = 0.0  # the time since its last trusted heart rate, when the monitor stopped
    clock_error_s: float = 0.0  # how far its device's stamps are behind the host's clock


@dataclass(frozen=True, slots=True)
class WatchRecord:
    """The watch on one device."""

    device: str
    state: WatchState | None  # None: the watch has ended


_Bulk = SessionRecord | SampleBlock | JournalEntry | EventBlock | Checkpoint | Grading | Restart
Record = _Bulk | AlarmRecord | OutgoingAlarm | Settled | WearerRecord | Assignment | WatchRecord
# These cannot be made again from the samples.
URGENT = (AlarmRecord, OutgoingAlarm, Settled, WearerRecord, Assignment, WatchRecord)


@dataclass(frozen=True, slots=True)
class Recovery:
    """What an earlier run left, each part oldest first."""

    unfinished: Sequence[SessionRecord] = ()
    # Those in view, and the latest that were told of each device that has an unfinished session.
    alarms: Sequence[AlarmRecord] = ()
    unsent: Sequence[OutgoingAlarm] = ()
    ends: Mapping[str, StreamEnd] = field(default_factory=dict)  # by device, as is the next
    watches: Mapping[str, WatchState] = field(default_factory=dict)
    wearers: Sequence[Wearer] = ()
    assignments: Sequence[Assignment] = ()  # the last KEPT_ASSIGNMENTS of each device


def merge_alarm(stored: AlarmRecord | None, new: AlarmRecord) -> AlarmRecord:
    """What to keep when an id is written again. Analysing after a crash files old alarms anew."""
    return stored if stored is not None and new.is_filed and not stored.is_filed else new


def graded(session: SessionRecord, summary: Summary | None) -> tuple[Grading, SessionRecord]:
    """The two records that finish a session. It ended with its last data, however much later this is."""
    grade = summary.grade if summary else None
    return Grading(session.id, summary.to_bytes() if summary else b""), replace(
        session,
        ended_at_s=session.last_data_at_s,
        grade=grade.label if grade else None,
        p_noisy=float(grade.p_noisy) if grade else None,
    )
