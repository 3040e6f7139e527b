"""Reads and deletes what the owners of the partitions have committed."""

import asyncio
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from typing import Concatenate, ParamSpec, TypeVar

from drivers.errors import ConfigError
from drivers.transports.nats.connection import Cluster, ClusterError, Stored
from monitor.fleet import layout
from monitor.fleet.duty import assignments_in
from monitor.fleet.fence import PartitionState
from monitor.fleet.layout import ROOT, STREAM, Listed
from monitor.model.alarm_record import AlarmRecord
from monitor.model.sessions import SessionRecord
from monitor.model.wearers import Wearer
from monitor.store import wire
from monitor.store.archive import StoreError
from monitor.store.records import Checkpoint, EventBlock, Grading, SampleBlock

_T = TypeVar("_T")
_P = ParamSpec("_P")
_Block = TypeVar("_Block", SampleBlock, EventBlock)
_Record = TypeVar("_Record", SessionRecord, AlarmRecord)


def _on_our_stream(call: Callable[Concatenate[str, _P], Awaitable[_T]]) -> Callable[_P, Awaitable[_T]]:
    async def ask(*arguments: _P.args, **named: _P.kwargs) -> _T:
        try:
            return await call(STREAM, *arguments, **named)
        except ClusterError as error:
            raise StoreError(f"{error}; try again in a few seconds") from None

    return ask


class FleetStore:
    """An `Archive`."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._last, self._next = _on_our_stream(cluster.last), _on_our_stream(cluster.next)
        self._subjects, self._purge = _on_our_stream(cluster.subjects), _on_our_stream(cluster.purge)

    async def prepare(self) -> None:
        config = await self._cluster.ensure_stream(
            STREAM,
            subjects=[f"{ROOT}.>"],
            allow_atomic=True,
            allow_rollup_hdrs=True,
            discard="new",
            metadata={"format": layout.FORMAT},
        )
        if config["metadata"].get("format") != layout.FORMAT:
            raise ConfigError(f"the stream {STREAM} was made by a newer patchwatch: upgrade this worker")

    async def session(self, session_id: str) -> SessionRecord:
        return await self._record(SessionRecord, "session", session_id)

    async def alarm(self, alarm_id: str) -> AlarmRecord:
        return await self._record(AlarmRecord, "alarm", alarm_id)

    async def sessions(self, limit: int, before: str | None, device: str | None) -> list[SessionRecord]:
        return await self._page("session", self.session, limit, before, device, None)

    async def alarms(
        self, limit: int, before: str | None, device: str | None, session_id: str | None
    ) -> list[AlarmRecord]:
        return await self._page("alarm", self.alarm, limit, before, device, session_id)

    async def sample_blocks(
        self, session_id: str, first_index: int, end_index: int, limit: int
    ) -> list[SampleBlock]:
        return await self._blocks(
            layout.subject("samples", session_id),
            lambda data: layout.read_samples(session_id, data),
            lambda block: block.end_index <= first_index,
            lambda block: block.first_index >= end_index,
            limit,
        )

    async def event_blocks(
        self, session_id: str, first_number: int, start_s: float, end_s: float, limit: int
    ) -> list[EventBlock]:
        return await self._blocks(
            layout.subject("events", session_id),
            lambda data: layout.read_events(session_id, data),
            lambda block: block.number < first_number or block.end_s < start_s,
            lambda block: block.start_s > end_s,
            limit,
        )

    async def people(self) -> list[Wearer]:
        """Those that any partition knows. A person who has moved between them is there several times."""
        subjects = [
            layout.subject("partition", str(each)) for each in range(self._cluster.settings.partitions)
        ]
        found = filter(None, await asyncio.gather(*map(self._last, subjects)))
        states = [wire.load(PartitionState, stored.data) for stored in found]
        assigned = (each.wearer for state in states for each in assignments_in(state))
        return [*assigned, *(wearer for state in states for wearer in state.people.values())]

    async def _analysis(self, session_id: str) -> Checkpoint | Grading | None:
        stored = await self._last(layout.subject("analysis", session_id))
        return layout.read_analysis(session_id, stored.data) if stored else None

    async def checkpoint(self, session_id: str) -> Checkpoint | None:
        record = await self._analysis(session_id)
        return record if isinstance(record, Checkpoint) else None

    async def grading(self, session_id: str) -> bytes | None:
        record = await self._analysis(session_id)
        return record.data if isinstance(record, Grading) else None

    async def delete(self, session_id: str) -> None:
        """The record goes last, so a deletion that was cut short can be asked for again."""
        session = await self.session(session_id)
        for entry in [entry async for entry in self._entries("alarm", session.device, session_id)]:
            await self._purge(layout.subject("alarm", layout.list_order(entry)[2]), entry)
        await self._purge(*(layout.subject(kind, session_id) for kind in ("samples", "events", "analysis")))
        await self._purge(layout.list_subject(session), layout.subject("session", session_id))

    async def delete_ended_before(self, time_s: float) -> int:
        """Not a session whose alarm still waits for someone."""
        deleted, last_day = 0, int(time_s // layout.DAY_S)
        async for entry in self._entries("session", None, None, last_day):
            with suppress(KeyError):
                session = await self.session(layout.list_order(entry)[2])
                if session.ended_at_s is None or session.ended_at_s >= time_s:
                    continue
                alarms = await self.alarms(sys.maxsize, None, session.device, session.id)
                if not any(alarm.is_in_view for alarm in alarms):
                    await self.delete(session.id)
                    deleted += 1
        async for entry in self._entries("alarm", None, "-", last_day):
            with suppress(KeyError):
                alarm = await self.alarm(layout.list_order(entry)[2])
                if alarm.cleared_at_s is not None and alarm.cleared_at_s < time_s:
                    await self._purge(layout.subject("alarm", alarm.id), entry)
        return deleted

    async def _record(self, record_type: type[_Record], kind: Listed, record_id: str) -> _Record:
        if (stored := await self._last(layout.subject(kind, record_id))) is None:
            raise KeyError(record_id)
        return wire.load(record_type, stored.data)

    async def _page(
        self,
        kind: Listed,
        read: Callable[[str], Awaitable[_Record]],
        limit: int,
        before: str | None,
        device: str | None,
        session_id: str | None,
    ) -> list[_Record]:
        bound = None if before is None else layout.list_order(layout.list_subject(await read(before)))
        found: list[_Record] = []
        async for entry in self._entries(kind, device, session_id, bound and bound[0]):
            if len(found) >= limit:
                break
            if bound is None or layout.list_order(entry) < bound:
                with suppress(KeyError):  # deleted meanwhile
                    found.append(await read(layout.list_order(entry)[2]))
        return found

    async def _entries(
        self, kind: Listed, device: str | None, session_id: str | None, last_day: int | None = None
    ) -> AsyncIterator[str]:
        """Newest first. A stream is read only forwards, so they are fetched by name, a day at a time."""
        try:
            wanted = ".".join("*" if name is None else layout.token(name) for name in (device, session_id))
        except KeyError:
            return
        days = [int(name.rpartition(".")[2]) for name in await self._subjects(f"{ROOT}.day.{kind}.*")]
        for day in sorted((day for day in days if last_day is None or day <= last_day), reverse=True):
            entries = await self._subjects(f"{ROOT}.list.{kind}.{day}.{wanted}.*.*")
            for entry in await asyncio.to_thread(sorted, entries, key=layout.list_order, reverse=True):
                yield entry

    async def _blocks(
        self,
        subject: str,
        read: Callable[[bytes], _Block],
        is_before: Callable[[_Block], bool],
        is_after: Callable[[_Block], bool],
        limit: int,
    ) -> list[_Block]:
        stored = await self._next(subject, 1)
        if stored and is_before(read(stored.data)):
            stored = await self._seek(stored, lambda data: is_before(read(data)))
        blocks: list[_Block] = []
        while stored and len(blocks) < limit and not is_after(block := read(stored.data)):
            blocks.append(block)
            stored = await self._next(subject, stored.sequence + 1)
        return blocks

    async def _seek(self, first: Stored, is_before: Callable[[bytes], bool]) -> Stored | None:
        """Bisects the stream's sequences for the first message of that subject which is not before."""
        found = await self._last(first.subject)
        if found is None or is_before(found.data):
            return None
        low, high = first.sequence + 1, found.sequence
        while low < high:
            middle = (low + high) // 2
            if (stored := await self._next(first.subject, middle)) is None:
                return None
            if is_before(stored.data):
                low = stored.sequence + 1
            else:
                found, high = stored, middle
        return found
