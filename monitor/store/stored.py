"""Stored sessions for commands and programs. It is safe to use beside a running monitor."""

import contextlib
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from drivers.chunk import Chunk
from drivers.errors import ConfigError, InputError
from monitor.model.alarm_record import AlarmRecord
from monitor.model.sessions import SessionRecord
from monitor.model.wall_clock import WallClock, stamps_wanted_s
from monitor.result import EventLog, Result, Summary
from monitor.store import database, journal
from monitor.store.chunks import from_blocks, join, stamp_near, within
from monitor.store.records import EventBlock, SampleBlock
from monitor.store.tables import Tables

_BLOCKS_AT_A_TIME = 32
_ALL = -1
_PAUSE_FOR_THE_MONITOR_S = 0.01


def build_result(session: SessionRecord, blocks: Iterable[EventBlock], grading: bytes | None) -> Result:
    return Result(
        (EventLog.from_bytes(block.data) for block in blocks),
        source=session.device,
        rate_hz=session.rate_hz,
        duration_s=session.duration_s,
        unit=session.unit,
        summary=Summary.from_bytes(grading) if grading else None,
    )


class StoredSession:
    """A session as it stood when it was looked up. Indexes and times count from its first sample."""

    def __init__(self, tables: Tables, tail: journal.Tail) -> None:
        self.record = tail.session
        self._tables = tables
        self._tail = tail.chunks

    @property
    def count(self) -> int:
        """Samples on each channel, gaps included."""
        return self.record.end_index - self.record.first_index

    def result(self) -> Result:
        """While the session is open it runs up to the last checkpoint, without artefacts or grade."""
        with self._tables.transaction():
            blocks = self._tables.select(EventBlock, "session_id = ? ORDER BY number", self.record.id)
            return build_result(self.record, blocks, self._tables.grading(self.record.id))

    def wall_clock(self) -> WallClock:
        session, stamps = self.record, []
        for index in map(session.index_at, stamps_wanted_s(session.duration_s)):
            stamps += stamp_near(session, self._blocks(index, session.end_index, 1), index)
        return WallClock.following(session.started_at_s, stamps)

    def alarms(self) -> list[AlarmRecord]:
        """Oldest first."""
        with self._tables.transaction():
            return self._tables.alarms(_ALL, None, None, self.record.id)[::-1]

    def chunks(self) -> Iterator[Chunk]:
        first = self.record.first_index
        return (replace(c, index=c.index - first) for c in self._chunks(first, self.record.end_index))

    def samples(self, start: int, end: int) -> NDArray[np.float64]:
        """(channels, count), with NaN in gaps, clipped to the session."""
        first, last = (self.record.first_index + min(max(n, 0), self.count) for n in (start, end))
        return join(self._chunks(first, last), self.record.channels, first, last)

    def read(self, start_s: float, end_s: float) -> NDArray[np.float64]:
        start, end = (self.record.index_at(t) - self.record.first_index for t in (start_s, end_s))
        return self.samples(start, end)

    def _chunks(self, first_index: int, end_index: int) -> Iterator[Chunk]:
        position, before_tail = first_index, min(end_index, self._tail[0].index) if self._tail else end_index
        while position < before_tail and (blocks := self._blocks(position, before_tail, _BLOCKS_AT_A_TIME)):
            yield from within(from_blocks(self.record, blocks), position, before_tail)
            position = blocks[-1].end_index
        yield from within(self._tail, first_index, end_index)

    def _blocks(self, first_index: int, end_index: int, limit: int) -> list[SampleBlock]:
        with self._tables.transaction():
            return self._tables.sample_blocks(self.record.id, first_index, end_index, limit)


class Store:
    def __init__(self, data_dir: Path) -> None:
        self.data_dir = data_dir
        self._tables = Tables(database.open_reader(data_dir))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._tables.connection.close()

    def sessions(self, limit: int | None = None, device: str | None = None) -> list[SessionRecord]:
        """Newest first."""
        with self._tables.transaction():
            found = self._tables.sessions(_ALL if limit is None else limit, None, device)
            return [tail.session for tail in journal.read_tails(self._tables, found).values()]

    def find(self, name: str) -> StoredSession:
        """By its id, the start of its id, or `last`."""
        tables = self._tables
        with tables.transaction():
            found = (
                tables.sessions(1, None, None) if name == "last" else tables.sessions_starting(name.lower())
            )
            if not name or not found:
                raise InputError(f"no session {name!r} in {self.data_dir}: `patchwatch sessions` lists them")
            if len(found) > 1:
                raise InputError(f"several sessions begin with {name!r}: give more of the id")
            (tail,) = journal.read_tails(tables, found).values()
        return StoredSession(tables, tail)

    @contextlib.contextmanager
    def changing(self, session: StoredSession) -> Iterator[Tables]:
        """A way to write. An unfinished session is the running monitor's, if there is one."""
        with contextlib.ExitStack() as held, database.explained(self.data_dir):
            unfinished = session.record.ended_at_s is None
            if unfinished:
                try:
                    held.callback(database.lock(self.data_dir).close)
                except ConfigError:
                    raise InputError(
                        f"session {session.record.id} is still open: end it on the dashboard first"
                    ) from None
            tables = Tables(held.enter_context(contextlib.closing(database.open_writer(self.data_dir))))
            if unfinished:
                tables.connection.even_if_full(lambda: journal.fold_into_blocks(tables))
            yield tables

    def delete(self, session: StoredSession) -> None:
        with self.changing(session) as tables:
            tables.connection.even_if_full(lambda: tables.discard(session.record.id))
            while tables.connection.even_if_full(tables.sweep):
                time.sleep(_PAUSE_FOR_THE_MONITOR_S)
