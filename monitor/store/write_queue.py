"""All that is on its way to the store: records, and each session's samples that are in no block yet.

Adding never waits. While the store fails, records stay here, up to a limit.
"""

import asyncio
import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from drivers.chunk import Chunk
from monitor.model.alarm_record import AlarmRecord
from monitor.model.outgoing import OutgoingAlarm
from monitor.model.sessions import SessionRecord
from monitor.model.wearers import Assignment
from monitor.store.archive import Archive
from monitor.store.chunks import to_block
from monitor.store.records import (
    URGENT,
    Checkpoint,
    EventBlock,
    Record,
    Restart,
    SampleBlock,
    Settled,
    WatchRecord,
    WearerRecord,
    merge_alarm,
)

_R = TypeVar("_R")

_OVERHEAD_BYTES = 600
_BLOCK_VALUES = 32768


@dataclass(slots=True)
class Tail:
    """A session's newest samples."""

    describe: Callable[[], SessionRecord]
    began_at_s: float
    chunks: list[Chunk] = field(default_factory=list)
    values: int = 0
    journalled: int = 0  # of the chunks
    first_entry: float = math.inf  # of the journal's that hold them


class WriteQueue:
    def __init__(self, largest_bytes: float) -> None:
        self.dropped = Counter({"store_samples": 0, "store_results": 0})
        self.tails: dict[str, Tail] = {}  # by session, oldest first
        self.grown: dict[str, Tail] = {}  # those with chunks that no journal has
        self.has_urgent = asyncio.Event()  # for a writer that saves those ahead of the rest
        self._largest_bytes = largest_bytes
        self._records: dict[Hashable, Record] = {}
        self._bytes = 0

    def __len__(self) -> int:
        return len(self._records)

    def add(self, record: Record) -> None:
        """A newer version of a record replaces the one that waits."""
        key = _key(record)
        if isinstance(record, URGENT):
            self.has_urgent.set()
        elif isinstance(record, Restart):
            self.written([*self.waiting(EventBlock, record.session_id)])
            self.written([*self.waiting(Checkpoint, record.session_id)])
        if isinstance(record, AlarmRecord) and isinstance(waiting := self._records.get(key), AlarmRecord):
            self._records[key] = merge_alarm(waiting, record)
            return
        self._remove(key)
        self._records[key] = record
        self._bytes += _size(record)
        if self._bytes > self._largest_bytes:
            self._make_room()

    def add_samples(
        self, session_id: str, chunk: Chunk, describe: Callable[[], SessionRecord], now_s: float
    ) -> None:
        if (tail := self.tails.get(session_id)) is None:
            tail = self.tails[session_id] = Tail(describe, now_s)
        tail.chunks.append(chunk)
        self.grown[session_id] = tail
        tail.values += max(chunk.samples.size, 32)
        if tail.values >= _BLOCK_VALUES:
            self.seal(session_id)

    def seal(self, session_id: str) -> None:
        """Make a block of the session's newest samples now."""
        self.grown.pop(session_id, None)
        if tail := self.tails.pop(session_id, None):
            self.add(to_block(session_id, tail.chunks))
            self.add(tail.describe())

    def seal_all(self) -> None:
        for session_id in list(self.tails):
            self.seal(session_id)

    def waiting(self, kind: type[_R], session_id: str | None = None) -> Iterator[_R]:
        records: Iterator[Any] = (record for record in self._records.values() if isinstance(record, kind))
        return (record for record in records if session_id is None or record.session_id == session_id)

    def oldest(self, most_bytes: float = math.inf) -> list[Record]:
        """They stay until they are `written`."""
        batch: list[Record] = []
        size = 0
        for record in self._records.values():
            if size >= most_bytes and not isinstance(record, URGENT):  # an alarm goes with its messages
                break
            batch.append(record)
            size += _size(record)
        return batch

    def written(self, batch: list[Record]) -> None:
        for record in batch:
            if self._records.get(key := _key(record)) is record:
                self._remove(key)

    def withdraw(self, session_id: str) -> list[Record]:
        """Take out all that waits of one session, oldest first."""
        records = [record for record in self._records.values() if _session_of(record) == session_id]
        self.written(records)
        return records

    def drop(self, record: Record) -> None:
        """Give it up, and count that."""
        self.written([record])
        if isinstance(record, SampleBlock):
            self.dropped["store_samples"] += record.end_index - record.first_index
        else:
            self.dropped["store_results"] += 1

    def _remove(self, key: Hashable) -> None:
        if (record := self._records.pop(key, None)) is not None:
            self._bytes -= _size(record)

    def _make_room(self) -> None:
        """The oldest bulk goes first; sessions are small, and what cannot be made again goes last."""
        for record in sorted(self._records.values(), key=_worth):
            if self._bytes <= 0.9 * self._largest_bytes:
                return
            self.drop(record)


class Writer(Protocol):
    """Empties a queue into an archive: SQLite on one machine, JetStream in a fleet."""

    queue: WriteQueue

    @property
    def archive(self) -> Archive: ...

    @property
    def failure(self) -> str | None:
        """Why nothing is being stored."""

    async def durable(self) -> None:
        """Return when all so far is safe, or at once when it cannot be made so."""


def _size(record: Record) -> int:
    return _OVERHEAD_BYTES + len(getattr(record, "data", b""))


def _session_of(record: Record) -> str | None:
    return record.id if isinstance(record, SessionRecord) else getattr(record, "session_id", None)


def _worth(record: Record) -> tuple[bool, bool]:
    return isinstance(record, URGENT), not hasattr(record, "data")


def _key(record: Record) -> Hashable:
    match record:
        case SessionRecord():
            # The opening record keeps its place, ahead of the session's blocks.
            return SessionRecord, record.id, record.end_index == record.first_index
        case AlarmRecord():
            return AlarmRecord, record.id
        case SampleBlock():
            return SampleBlock, record.session_id, record.first_index
        case EventBlock():
            return EventBlock, record.session_id, record.number
        case OutgoingAlarm() | Settled():
            return OutgoingAlarm, record.key
        case WearerRecord():
            return WearerRecord, record.id
        case Assignment():
            return Assignment, record.device, record.from_s
        case WatchRecord():
            return WatchRecord, record.device
    return type(record).__name__, _session_of(record)
