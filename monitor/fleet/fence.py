"""The right to write a partition's records.

Every write is an atomic batch that ends with the partition's state, on the condition that the state is
still the one this worker wrote last. A claim is such a write too. So once a successor has claimed,
JetStream refuses all that the earlier owner sends, whatever that one believes about its lease.
"""

import asyncio
import math
import time
import uuid
from collections.abc import Awaitable, Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

from drivers.transports.nats.connection import RETRY_S, Cluster, ClusterError
from monitor.fleet import layout
from monitor.fleet.layout import Message
from monitor.model.alarm_record import AlarmRecord
from monitor.model.outgoing import OutgoingAlarm
from monitor.model.wearers import Assignment, Wearer
from monitor.store import wire
from monitor.store.archive import StoreError
from monitor.store.records import StreamEnd, WatchState

_T = TypeVar("_T")

_BATCH_MESSAGES = 900  # the server's limit is 1000
_WRITE_TIMEOUT_S = 4.0
_ELECTION_S = 12.0  # writes that fail for less are no fault worth reporting


class DeposedError(Exception):
    """Another worker owns the partition."""


@dataclass(frozen=True, slots=True)
class Head:
    """A device as of its last commit."""

    sequence: int  # its messages up to this one are in the store
    held: tuple[int, ...]  # but for these, which waited for an earlier one
    heard_at_s: float
    on_time: bool
    position: tuple[str, int] | None
    sessions: tuple[str, ...] = ()  # the unfinished ones, oldest first
    end: StreamEnd | None = None
    alarms: tuple[AlarmRecord, ...] = ()  # unused; a worker of release 1.0 cannot read a head without it


@dataclass(frozen=True, slots=True)
class KnownAlarm:
    record: AlarmRecord
    sent: str = ""  # its state; a worker of release 1.0 would otherwise send it again


@dataclass(frozen=True, slots=True)
class PartitionState:
    owner: str = ""
    serial: int = 0  # of the write
    time_s: float = 0.0  # the stream's time at the last whole commit
    devices: dict[str, Head] = field(default_factory=dict)
    alarms: dict[str, KnownAlarm] = field(default_factory=dict)  # in view, or closed lately
    unsent: tuple[OutgoingAlarm, ...] = ()
    # By device. The assignments hold the same, but a worker of release 1.1 reads and keeps only this.
    wearers: dict[str, Wearer] = field(default_factory=dict)
    assignments: tuple[Assignment, ...] = ()  # the latest few of each device, oldest first
    people: dict[str, Wearer] = field(default_factory=dict)  # by id
    watches: dict[str, WatchState] = field(default_factory=dict)


async def patiently(attempt: Callable[[], Awaitable[_T]]) -> _T:
    """Try until the cluster answers."""
    while True:
        try:
            return await attempt()
        except (ClusterError, StoreError):
            await asyncio.sleep(RETRY_S)


class Fence:
    def __init__(self, cluster: Cluster, partition: int) -> None:
        self.state = PartitionState()
        self.sequence = 0
        self._fault, self._failing_since_s = "", math.inf
        self._cluster = cluster
        self._subject = layout.subject("partition", str(partition))
        self._turn = asyncio.Lock()

    @property
    def failure(self) -> str | None:
        return self._fault if time.monotonic() - self._failing_since_s > _ELECTION_S else None

    async def read(self) -> Self:
        self.state, self.sequence = await patiently(self._stored)
        return self

    async def write(self, messages: Sequence[Message] = (), **changes: Any) -> None:
        """Store the messages and these changes of the state, however long it takes, or raise DeposedError."""
        async with self._turn:
            *earlier, last = _batches(messages)
            for batch in earlier:
                await self._write(batch, self.state)
            await self._write(last, replace(self.state, **changes))

    async def _write(self, messages: Sequence[Message], state: PartitionState) -> None:
        state = replace(state, serial=self.state.serial + 1)
        while True:
            try:
                self.sequence = await self._send([*messages, Message(self._subject, wire.dump(state))])
                break
            except ClusterError as error:
                self._fault, self._failing_since_s = str(error), min(self._failing_since_s, time.monotonic())
            # An error does not say whether the write happened, or who else has written. The state does.
            stored, sequence = await patiently(self._stored)
            if (stored.owner, stored.serial) == (state.owner, state.serial):
                self.sequence = sequence
                break
            if sequence != self.sequence:
                raise DeposedError(stored.owner)
            await asyncio.sleep(RETRY_S)
        self.state, self._failing_since_s = state, math.inf

    async def _send(self, messages: Sequence[Message]) -> int:
        batch_id = uuid.uuid4().hex
        for number, message in enumerate(messages, 1):
            headers = {"Nats-Batch-Id": batch_id, "Nats-Batch-Sequence": str(number)}
            if message.replaces:
                headers["Nats-Rollup"] = "sub"
            if number < len(messages):
                await self._cluster.send(message.subject, message.data, headers)
        headers |= {"Nats-Batch-Commit": "1", "Nats-Expected-Last-Subject-Sequence": str(self.sequence)}
        return await self._cluster.store(message.subject, message.data, headers, _WRITE_TIMEOUT_S)

    async def _stored(self) -> tuple[PartitionState, int]:
        stored = await self._cluster.last(layout.STREAM, self._subject)
        return (wire.load(PartitionState, stored.data), stored.sequence) if stored else (PartitionState(), 0)


def _batches(messages: Sequence[Message]) -> Iterator[Sequence[Message]]:
    """At least one; the last is the fullest. A batch may replace a subject only once."""
    unique = list({(m.subject if m.replaces and not m.data else id(m)): m for m in messages}.values())
    for end in reversed(range(len(unique), 0, -_BATCH_MESSAGES) or [0]):
        yield unique[max(end - _BATCH_MESSAGES, 0) : end]
