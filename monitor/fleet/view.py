"""The `MonitorView` of a worker: the whole fleet, with metrics for its own devices only."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace

from drivers.errors import InputError
from monitor.fleet.calls import Calls, OwnerCalls
from monitor.fleet.partition_owner import Shared
from monitor.fleet.store import FleetStore
from monitor.live.local_view import statuses
from monitor.model.alarm_record import AlarmRecord
from monitor.model.sessions import SessionRecord, Trace
from monitor.model.status import DeviceStatus, Health
from monitor.model.wearers import WearerChange, WearerUpdate
from monitor.store.archive import StoreError
from monitor.store.history import History
from monitor.store.records import EventBlock, SampleBlock
from monitor.wearers.changes import find_wearer

# Bounds an answer. The store has all but the last minute or so, and the caller asks again for more.
_UNSAVED_SAMPLE_BLOCKS = 4


class _WithOpenSessions:
    """An `Archive`: the store, and for an open session what its owner has not committed yet."""

    def __init__(self, store: FleetStore, calls: Calls, devices: Callable[[], list[DeviceStatus]]) -> None:
        self.sessions, self.alarms, self.alarm = store.sessions, store.alarms, store.alarm
        self.checkpoint, self.grading = store.checkpoint, store.grading
        self._store = store
        self._owner = calls.owner
        self._devices = devices

    async def session(self, session_id: str) -> SessionRecord:
        if owner := await self.owner_if_open(session_id):
            with suppress(StoreError):
                # It counts as ended only once the store has all of it.
                return replace(await owner.session(session_id), ended_at_s=None, grade=None, p_noisy=None)
        return await self._store.session(session_id)

    async def sample_blocks(
        self, session_id: str, first_index: int, end_index: int, limit: int
    ) -> list[SampleBlock]:
        owner = await self.owner_if_open(session_id)
        blocks = await self._store.sample_blocks(session_id, first_index, end_index, limit)
        if owner and not blocks:
            with suppress(StoreError):
                return await owner.sample_blocks(session_id, first_index, end_index, _UNSAVED_SAMPLE_BLOCKS)
        return blocks

    async def event_blocks(
        self, session_id: str, first_number: int, start_s: float, end_s: float, limit: int
    ) -> list[EventBlock]:
        owner = await self.owner_if_open(session_id)
        blocks = await self._store.event_blocks(session_id, first_number, start_s, end_s, limit)
        if owner and len(blocks) < limit:
            number = blocks[-1].number + 1 if blocks else first_number
            with suppress(StoreError):
                blocks += await owner.event_blocks(session_id, number, start_s, end_s, limit - len(blocks))
        return blocks

    async def owner_if_open(self, session_id: str) -> OwnerCalls | None:
        try:
            session = await self._store.session(session_id)
        except KeyError:
            # In its first second a session is known only from its device's status.
            for status in self._devices():
                if status.session_id == session_id:
                    return self._owner(status.device)
            raise
        return self._owner(session.device) if session.ended_at_s is None else None


class FleetView(History):
    def __init__(self, shared: Shared, calls: Calls, health: Callable[[], Health]) -> None:
        self._reader = _WithOpenSessions(shared.store, calls, self.devices)
        super().__init__(self._reader)
        self.health = health
        self._shared = shared
        self._owner = calls.owner

    def devices(self) -> list[DeviceStatus]:
        partitions = range(self._shared.cluster.settings.partitions)
        return [status for partition in partitions for status in self._statuses(partition)]

    def device(self, name: str) -> DeviceStatus:
        return {status.device: status for status in self._statuses(self._shared.partition_of(name))}[name]

    def own_devices(self) -> list[DeviceStatus]:
        owners = self._shared.owners.values()
        return [status for owner in owners if owner.is_serving for status in statuses(owner.pipeline)]

    async def sessions(
        self, limit: int, before: str | None = None, device: str | None = None
    ) -> list[SessionRecord]:
        stored = await super().sessions(limit, before, device)
        ends = {each.session_id: round(each.duration_s * (each.rate_hz or 0)) for each in self.devices()}
        return [replace(s, end_index=max(s.end_index, s.first_index + ends.get(s.id, 0))) for s in stored]

    async def live_trace(self, device: str, after_s: float | None, longest_s: float) -> Trace | None:
        if not self._shared.is_watched(self._shared.partition_of(device)):
            return None  # waiting for a worker that hangs would hold up the dashboard's other traces
        try:
            packed = await self._owner(device).live_trace(device, after_s, longest_s)
        except StoreError:
            return None  # its status says why
        return packed.unpack() if packed else None

    async def acknowledge(self, alarm_id: str) -> AlarmRecord:
        return await self._act(alarm_id, lambda owner: owner.acknowledge(alarm_id))

    async def close_alarm(self, alarm_id: str) -> AlarmRecord:
        return await self._act(alarm_id, lambda owner: owner.close_alarm(alarm_id))

    async def change_wearer(self, device: str, change: WearerChange) -> WearerUpdate:
        owner = self._owner(device)
        if change.name:
            # The person may last have worn a device of any other partition.
            team = (
                (await owner.change_wearer(device, WearerChange())).wearer.team
                if change.team is None
                else change.team
            )
            change = replace(change, known=find_wearer(await self._shared.store.people(), change.name, team))
        return await owner.change_wearer(device, change)

    async def end_session(self, session_id: str) -> SessionRecord:
        if owner := await self._reader.owner_if_open(session_id):
            await owner.end_session(session_id)
        return await self.session(session_id)

    async def delete_session(self, session_id: str) -> None:
        if await self._reader.owner_if_open(session_id):
            raise InputError(f"session {session_id} is still open: end it first")
        await self._owner((await self.session(session_id)).device).forget_session(session_id)
        await self._shared.store.delete(session_id)

    async def _act(
        self, alarm_id: str, act: Callable[[OwnerCalls], Awaitable[AlarmRecord | None]]
    ) -> AlarmRecord:
        shown = (alarm for each in self.devices() for alarm in each.alarms + each.cleared_unseen)
        store = self._shared.store
        record = next((alarm for alarm in shown if alarm.id == alarm_id), None) or await store.alarm(alarm_id)
        if not record.is_in_view:
            return record
        return await act(self._owner(record.device)) or await store.alarm(alarm_id)

    def _statuses(self, partition: int) -> list[DeviceStatus]:
        owner = self._shared.serving(partition)
        return statuses(owner.pipeline) if owner else self._shared.states.statuses(partition)
