"""What any worker may ask of a partition's owner, and how the question and the answer travel."""

import asyncio
import functools
import logging
import typing
from contextlib import suppress
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, cast

import numpy as np
from nats.aio.msg import Msg

from drivers.chunk import Unit
from drivers.transports.nats.connection import ClusterError
from monitor.fleet.partition_owner import PartitionOwner, Shared
from monitor.live.local_view import live_trace
from monitor.model.alarm_record import AlarmRecord
from monitor.model.events import BeatKind, NoiseSpan
from monitor.model.sessions import Trace
from monitor.model.wearers import ChangeRefusedError, ConflictError, WearerChange, WearerUpdate
from monitor.store import wire
from monitor.store.archive import Archive, StoreError

_log = logging.getLogger(__name__)

_SUBJECT = "patchwatch-call"
_READ_S, _CHANGE_S = 3.0, 20.0
_MOST_AT_ONCE = 512
_FOUND, _FAILED = b"+", b"!"
_ERRORS: dict[bytes, type[Exception]] = {
    b"?": KeyError,
    b"=": ConflictError,
    b"-": ChangeRefusedError,
    _FAILED: StoreError,
}
_NO_OWNER = "the device's worker does not answer; try again in a few seconds, when another has taken over"


@dataclass(frozen=True, slots=True)
class PackedTrace:
    session_id: str
    start_s: float
    rate_hz: float
    unit: Unit
    channel: int
    beats: tuple[tuple[float, bool | None], ...]
    spans: tuple[NoiseSpan, ...]
    rows: tuple[bytes, ...]
    beat_kinds: tuple[tuple[float, BeatKind], ...] = ()

    def unpack(self) -> Trace:
        samples = np.stack([np.frombuffer(row, "<f8") for row in self.rows])
        raw = (self.session_id, self.start_s, self.rate_hz, self.unit, samples)
        return Trace(*raw, self.channel, self.beats, self.spans, dict(self.beat_kinds))


class OwnerCalls:
    """Its public methods are the calls. Those that change something return once the change is stored."""

    def __init__(self, owner: PartitionOwner) -> None:
        self._owner = owner
        archive = owner.pipeline.archive
        self.session = archive.session
        self.sample_blocks = archive.sample_blocks
        self.event_blocks = archive.event_blocks

    async def live_trace(self, device: str, after_s: float | None, longest_s: float) -> PackedTrace | None:
        if not self._owner.is_current or not (
            t := live_trace(self._owner.pipeline, device, after_s, longest_s)
        ):
            return None
        rows, kinds = tuple(row.astype("<f8").tobytes() for row in t.samples), tuple(t.beat_kinds.items())
        return PackedTrace(
            t.session_id, t.start_s, t.rate_hz, t.unit, t.channel, t.beats, t.spans, rows, kinds
        )

    async def acknowledge(self, alarm_id: str) -> AlarmRecord | None:
        """None if its owner no longer knows it."""
        record = self._owner.pipeline.roster.acknowledge(alarm_id)
        await self._owner.writer.saved()
        return record

    async def close_alarm(self, alarm_id: str) -> AlarmRecord | None:
        await self._owner.taken_over.wait()
        record = self._owner.pipeline.roster.close_alarm(alarm_id)
        await self._owner.committed()
        return record

    async def change_wearer(self, device: str, change: WearerChange) -> WearerUpdate:
        if change == WearerChange():
            return self._owner.pipeline.roster.change_wearer(device, change)
        await self._owner.taken_over.wait()
        update = self._owner.pipeline.roster.change_wearer(device, change)
        await self._owner.committed()
        return update

    async def end_session(self, session_id: str) -> None:
        await self._owner.taken_over.wait()
        await self._owner.pipeline.end_session(session_id)
        await self._owner.committed()

    async def forget_session(self, session_id: str) -> None:
        """Before it is deleted: its alarms end, and nothing more of it is written."""
        await self._owner.taken_over.wait()
        self._owner.pipeline.roster.forget(session_id)
        await self._owner.committed()


_READS = (Archive.session, Archive.sample_blocks, Archive.event_blocks, OwnerCalls.live_trace)
_CHANGES = [call for name, call in vars(OwnerCalls).items() if name[0] != "_" and call not in _READS]
_TYPES = {call.__name__: typing.get_type_hints(call) for call in (*_READS, *_CHANGES)}
_LIMITS_S = {call.__name__: _READ_S if call in _READS else _CHANGE_S for call in (*_READS, *_CHANGES)}


class Calls:
    def __init__(self, shared: Shared) -> None:
        self.dropped = 0
        self._shared = shared
        self._cluster = shared.cluster
        self._answering: set[asyncio.Task[None]] = set()

    def owner(self, device: str) -> OwnerCalls:
        """Its calls raise KeyError as the view's do, and StoreError if no owner answers."""
        call = functools.partial(self._call, self._shared.partition_of(device))
        return cast(OwnerCalls, SimpleNamespace(**{name: functools.partial(call, name) for name in _TYPES}))

    async def answer_for(self, partition: int) -> None:
        """Until cancelled."""

        async def take(message: Msg) -> None:
            if len(self._answering) >= _MOST_AT_ONCE:
                self.dropped += 1
            elif owner := self._shared.serving(partition):
                self._answering.add(task := asyncio.create_task(self._answer(owner, message)))
                task.add_done_callback(self._answering.discard)

        subscription = await self._cluster.client.subscribe(f"{_SUBJECT}.{partition}.*", cb=take)
        try:
            await asyncio.Future()
        finally:
            await subscription.unsubscribe()

    async def _call(self, partition: int, name: str, *arguments: object) -> Any:
        if owner := self._shared.serving(partition):
            return await _perform(owner, name, arguments)
        try:
            answer = await self._cluster.ask(
                f"{_SUBJECT}.{partition}.{name}", wire.dump(arguments), None, _LIMITS_S[name]
            )
        except ClusterError:
            raise StoreError(_NO_OWNER) from None
        if answer.startswith(_FOUND):
            return wire.load(_TYPES[name]["return"], answer[1:])
        raise _ERRORS[answer[:1]](answer[1:].decode())

    async def _answer(self, owner: PartitionOwner, message: Msg) -> None:
        name = message.subject.rpartition(".")[2]
        try:
            answer = _FOUND + wire.dump(await _perform(owner, name, _arguments(name, message.data)))
        except (KeyError, ChangeRefusedError, StoreError) as error:
            answer = next(mark for mark, kind in _ERRORS.items() if isinstance(error, kind))
            answer += str(error).encode()
        except Exception:
            _log.exception("the call %s failed", name)
            answer = _FAILED + b"the device's worker failed; see its log"
        with suppress(ClusterError):
            await self._cluster.send(message.reply, answer)


def _arguments(name: str, data: bytes) -> Any:
    if name not in _TYPES:
        raise StoreError("the device's worker runs an older release: upgrade it")
    kinds = tuple(kind for parameter, kind in _TYPES[name].items() if parameter != "return")
    return wire.load(tuple[kinds], data)  # type: ignore[valid-type]


async def _perform(owner: PartitionOwner, name: str, arguments: Any) -> Any:
    try:
        async with asyncio.timeout(_LIMITS_S[name]):
            return await getattr(OwnerCalls(owner), name)(*arguments)
    except TimeoutError:
        raise StoreError(_NO_OWNER) from None
