"""The one reader that sees pending writes: the store as it will be once the write queue is empty."""

import math
from collections.abc import Mapping, Sequence
from typing import Protocol, TypeVar

from monitor.model.alarm_record import AlarmRecord
from monitor.model.sessions import SessionRecord
from monitor.store.chunks import to_block
from monitor.store.records import Checkpoint, EventBlock, Grading, Restart, SampleBlock, merge_alarm
from monitor.store.write_queue import Writer

_Listed = TypeVar("_Listed", bound=SessionRecord | AlarmRecord)


class Unfinished(Protocol):
    """A session that is still in memory."""

    def record(self) -> SessionRecord: ...

    def open_events(self) -> EventBlock | None:
        """What has been found since its last checkpoint."""


class Reader:
    """An `Archive`. Memory is read first: a record leaves it only once the store has it."""

    def __init__(self, writer: Writer, sessions: Mapping[str, Unfinished]) -> None:
        self._writer = writer
        self._queue = writer.queue
        self._archive = writer.archive
        self._sessions = sessions

    async def session(self, session_id: str) -> SessionRecord:
        return self._newer([session_id]).get(session_id) or await self._archive.session(session_id)

    async def sessions(self, limit: int, before: str | None, device: str | None) -> list[SessionRecord]:
        await self._writer.durable()
        newer = self._newer(list(self._sessions))
        stored = await self._archive.sessions(limit, before, device)
        wanted = [s for s in newer.values() if device in (None, s.device)]
        return self._page([newer.get(s.id, s) for s in stored], wanted, limit, before)

    async def sample_blocks(
        self, session_id: str, first_index: int, end_index: int, limit: int
    ) -> list[SampleBlock]:
        blocks = list(self._queue.waiting(SampleBlock, session_id))
        tail = held.chunks[:] if (held := self._queue.tails.get(session_id)) else []
        held_from = blocks[0].first_index if blocks else tail[0].index if tail else end_index
        if first_index < held_from:
            stored_end = min(held_from, end_index)
            blocks[:0] = await self._archive.sample_blocks(session_id, first_index, stored_end, limit)
        blocks = [b for b in blocks if b.end_index > first_index and b.first_index < end_index]
        if len(blocks) < limit and tail and tail[0].index < end_index and tail[-1].end_index > first_index:
            blocks.append(to_block(session_id, tail))
        return blocks[:limit]

    async def event_blocks(
        self, session_id: str, first_number: int, start_s: float, end_s: float, limit: int
    ) -> list[EventBlock]:
        blocks = list(self._queue.waiting(EventBlock, session_id))
        if (session := self._sessions.get(session_id)) and (newest := session.open_events()):
            blocks.append(newest)
        held_from = blocks[0].number if blocks else math.inf
        if first_number < held_from and not any(self._queue.waiting(Restart, session_id)):
            stored = await self._archive.event_blocks(session_id, first_number, start_s, end_s, limit)
            blocks[:0] = [block for block in stored if block.number < held_from]
        wanted = (b for b in blocks if b.number >= first_number and b.end_s >= start_s and b.start_s <= end_s)
        return list(wanted)[:limit]

    async def checkpoint(self, session_id: str) -> Checkpoint | None:
        waiting = next(self._queue.waiting(Checkpoint, session_id), None)
        return waiting or await self._archive.checkpoint(session_id)

    async def grading(self, session_id: str) -> bytes | None:
        if waiting := next(self._queue.waiting(Grading, session_id), None):
            return waiting.data
        return None if session_id in self._sessions else await self._archive.grading(session_id)

    async def alarm(self, alarm_id: str) -> AlarmRecord:
        await self._writer.durable()
        waiting = [record for record in self._queue.waiting(AlarmRecord) if record.id == alarm_id]
        return waiting[0] if waiting else await self._archive.alarm(alarm_id)

    async def alarms(
        self, limit: int, before: str | None, device: str | None, session_id: str | None
    ) -> list[AlarmRecord]:
        await self._writer.durable()
        waiting = self._queue.waiting(AlarmRecord, session_id)
        newer = {alarm.id: alarm for alarm in waiting if device in (None, alarm.device)}
        stored = await self._archive.alarms(limit, before, device, session_id)
        merged = [merge_alarm(alarm, newer.get(alarm.id, alarm)) for alarm in stored]
        return self._page(merged, list(newer.values()), limit, before)

    def _newer(self, unfinished: Sequence[str]) -> dict[str, SessionRecord]:
        found = {record.id: record for record in self._queue.waiting(SessionRecord)}
        return found | {key: self._sessions[key].record() for key in unfinished if key in self._sessions}

    def _page(
        self, stored: list[_Listed], newer: list[_Listed], limit: int, before: str | None
    ) -> list[_Listed]:
        """Only while the store fails can something be missing from it; that then heads the first page."""
        if before is not None or not self._writer.failure:
            return stored
        known = {record.id for record in stored}
        return [*(record for record in reversed(newer) if record.id not in known), *stored][:limit]
