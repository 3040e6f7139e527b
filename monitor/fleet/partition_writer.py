"""The `Writer` of one partition: it empties the write queue into JetStream, behind the fence.

Alarms, wearers and watches are saved as they change. The rest waits in the queue until the next commit. That
loses nothing: the messages behind it stay unacknowledged, and a successor makes the same records from them.
"""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain

from monitor.alarms.kinds import KINDS
from monitor.alarms.state import REMEMBERED_S
from monitor.fleet import layout
from monitor.fleet.duty import assignments_in, duty_after
from monitor.fleet.fence import Fence, Head, KnownAlarm, patiently
from monitor.fleet.layout import Message
from monitor.fleet.store import FleetStore
from monitor.model.alarm_record import AlarmRecord
from monitor.model.outgoing import OutgoingAlarm
from monitor.model.sessions import SessionRecord
from monitor.model.wearers import Assignment
from monitor.store.records import (
    URGENT,
    Checkpoint,
    EventBlock,
    Grading,
    Record,
    Recovery,
    Restart,
    SampleBlock,
    Settled,
    StreamEnd,
    merge_alarm,
)
from monitor.store.write_queue import WriteQueue

_log = logging.getLogger(__name__)

_GROUP_MESSAGES, _GROUP_BYTES = 400, 4 << 20
_REPLAYED_S = 60.0  # no replay goes back further than this before the last commit

Staged = dict[str, dict[str, list[Record]]]  # by device and session, oldest first


class PartitionWriter:
    def __init__(self, store: FleetStore, fence: Fence, buffer_bytes: float) -> None:
        self.archive = store
        self.queue = WriteQueue(buffer_bytes)
        self.alarms_changed = asyncio.Event()  # set at each change, for whoever shows them
        self._fence = fence
        self._turn = asyncio.Lock()
        self._next_save = asyncio.Event()

    @property
    def failure(self) -> str | None:
        return self._fence.failure

    @property
    def has_news(self) -> bool:
        """Whether a session has begun or ended, which other workers should soon see."""
        known = self._devices_by_session()
        return any(each.id not in known or each.ended_at_s for each in self.queue.waiting(SessionRecord))

    async def durable(self) -> None:
        """The stream holds it all."""

    async def recover(self) -> Recovery:
        state = self._fence.state
        unfinished = await asyncio.gather(*map(self._open_session, self._devices_by_session()))
        return Recovery(
            unfinished=list(filter(None, unfinished)),
            alarms=[known.record for known in state.alarms.values()],
            unsent=state.unsent,
            # A stream that was on time has missed nothing here, so it simply goes on.
            ends={
                name: head.end or StreamEnd(*head.position, "interrupted")
                for name, head in state.devices.items()
                if head.position and not head.on_time
            },
            watches=state.watches,
            wearers=list(state.people.values()),
            assignments=assignments_in(state),
        )

    async def keep_saving(self) -> None:
        while await self.queue.has_urgent.wait():
            await self.save_urgent()

    async def saved(self) -> None:
        """Wait for `keep_saving`. Unlike `save_urgent`, this may be cancelled."""
        self.queue.has_urgent.set()
        await self._next_save.wait()

    async def save_urgent(self) -> None:
        async with self._turn:
            self.queue.has_urgent.clear()
            done, self._next_save = self._next_save, asyncio.Event()
            if records := [record for record in self.queue.oldest() if isinstance(record, URGENT)]:
                self.alarms_changed.set()
                await self._write_urgent(records)
                self.queue.written(list(records))
            done.set()

    def stage(self) -> Staged:
        """All that the sessions have gained since the last commit. Every unfinished one is listed."""
        self.queue.seal_all()
        devices, gained = self._devices_by_session(), defaultdict[str, list[Record]](list)
        for record in self.queue.oldest():
            if isinstance(record, SessionRecord):
                devices[record.id] = record.device
                gained[record.id].append(record)
            elif isinstance(record, SampleBlock | EventBlock | Checkpoint | Grading | Restart):
                gained[record.session_id].append(record)
        staged: Staged = {}
        for session_id, device in devices.items():
            staged.setdefault(device, {})[session_id] = _storable(gained[session_id])
        return staged

    async def commit(self, staged: Staged, heads: Mapping[str, Head], time_s: float) -> None:
        """Each device's records and its head go in one batch, so a device is saved whole or not at all."""
        await self.save_urgent()
        known = self._devices_by_session()
        packed = await asyncio.to_thread(lambda: {name: [*_messages(staged[name], known)] for name in staged})
        devices = {name: head for name, head in self._fence.state.devices.items() if name in heads}
        group: list[Message] = []
        for device, head in heads.items():
            messages, sessions = packed.get(device, []), staged.get(device, {})
            if group and _is_too_large(group + messages):
                await self._fence.write(group, devices=dict(devices))
                group = []
            group += messages
            unfinished = (key for key, records in sessions.items() if not any(map(_finishes, records)))
            devices[device] = replace(head, sessions=tuple(unfinished))
        await self._fence.write(group, devices=devices, time_s=time_s)
        self.queue.written([r for each in staged.values() for records in each.values() for r in records])

    async def _open_session(self, session_id: str) -> SessionRecord | None:
        try:
            return await patiently(lambda: self.archive.session(session_id))
        except KeyError:
            _log.error("the open session %s is gone from the store; a new one follows", session_id)
            return None

    def _devices_by_session(self) -> dict[str, str]:
        return {key: name for name, head in self._fence.state.devices.items() for key in head.sessions}

    async def _write_urgent(self, records: Sequence[Record]) -> None:
        state, changed = self._fence.state, (each for each in records if isinstance(each, AlarmRecord))
        messages = list(chain(*await asyncio.gather(*map(self._alarm_messages, changed))))
        messages += [layout.assignment_message(each) for each in records if isinstance(each, Assignment)]
        alarms = dict(state.alarms)
        unsent = {outgoing.key: outgoing for outgoing in state.unsent}
        for record in records:
            match record:
                case AlarmRecord(is_filed=False):
                    alarms[record.id] = KnownAlarm(record, record.state)
                case OutgoingAlarm():
                    unsent[record.key] = record
                case Settled(key):
                    unsent.pop(key, None)
        alarms = {key: known for key, known in alarms.items() if _may_recur(known.record, state.time_s)}
        await self._fence.write(
            messages, alarms=alarms, unsent=tuple(unsent.values()), **duty_after(state, records)
        )

    async def _alarm_messages(self, record: AlarmRecord) -> list[Message]:
        stored = known.record if (known := self._fence.state.alarms.get(record.id)) else None
        if stored is None:
            with suppress(KeyError):
                stored = await patiently(lambda: self.archive.alarm(record.id))
        if stored is None:
            return [*layout.list_messages(record), layout.record_message(record)]
        # Its place in the list follows from the time at which it was first stored.
        return [layout.record_message(replace(merge_alarm(stored, record), raised_at_s=stored.raised_at_s))]


def _may_recur(alarm: AlarmRecord, committed_s: float) -> bool:
    """Whether a successor needs it: to show it, or to know it when it is found again."""
    horizon_s = committed_s - (REMEMBERED_S if KINDS[alarm.kind].is_emergency else _REPLAYED_S)
    return alarm.is_in_view or (alarm.cleared_at_s or 0.0) >= horizon_s


def _finishes(record: Record) -> bool:
    return isinstance(record, SessionRecord) and record.ended_at_s is not None


def _storable(records: list[Record]) -> list[Record]:
    """A session's last events wait for its grade: a successor would write them a second time."""
    if any(isinstance(record, Grading) for record in records):
        return records
    counted = max((each.event_blocks for each in records if isinstance(each, Checkpoint)), default=0)
    return [each for each in records if not isinstance(each, EventBlock) or each.number < counted]


def _messages(sessions: Mapping[str, Sequence[Record]], known: Container[str]) -> Iterator[Message]:
    # New sessions first. If they are too many for one batch, a successor simply writes over them.
    for session_id in sorted(sessions, key=known.__contains__):
        records, is_new = sessions[session_id], session_id not in known
        if versions := [record for record in records if isinstance(record, SessionRecord)]:
            yield from layout.list_messages(versions[-1]) if is_new else ()
            yield layout.record_message(versions[-1])
        for number, block in enumerate(record for record in records if isinstance(record, SampleBlock)):
            yield layout.samples_message(block, is_first=is_new and not number)
        analyses = [record for record in records if isinstance(record, Checkpoint | Grading)]
        yield from (layout.events_message(record) for record in records if isinstance(record, EventBlock))
        yield from map(layout.analysis_message, analyses[-1:])


def _is_too_large(messages: Sequence[Message]) -> bool:
    return len(messages) > _GROUP_MESSAGES or sum(len(message.data) for message in messages) > _GROUP_BYTES
