"""One worker's time as the owner of one partition: claim, rebuild, read and commit, hand over."""

import asyncio
import logging
import time
from contextlib import suppress
from dataclasses import dataclass, field

from drivers.source import SECOND_PATCH_SUFFIX
from drivers.transports.nats.connection import RETRY_S, Cluster, ClusterError
from drivers.transports.nats.ingest import Elections, partition_of
from drivers.transports.nats.reader import PartitionReader
from monitor.fleet.announcer import FleetAnnouncer
from monitor.fleet.device_states import PUT_EVERY_S, DeviceStates
from monitor.fleet.feeder import Feeder, StreamClock
from monitor.fleet.fence import DeposedError, Fence
from monitor.fleet.membership import Membership
from monitor.fleet.partition_writer import PartitionWriter
from monitor.fleet.store import FleetStore
from monitor.live.context import Policy
from monitor.live.local_view import statuses
from monitor.live.pipeline import Pipeline
from monitor.live.process import MonitorProcess

_log = logging.getLogger(__name__)

_PULL_EVERY_S = 0.25
_SHORTEST_COMMIT_S = 1.0
_SNAPSHOTS_WITHIN_S = 1.5  # reading waits meanwhile; a snapshot that takes longer joins the next commit
_SEND_ALARMS_S = 2.0
_BEHIND_S = 3.0
_LONGEST_TAKEOVER_S = 15.0  # then its devices raise no_data, if it has not caught up


@dataclass(frozen=True, slots=True)
class Shared:
    """What all parts of a worker use."""

    process: MonitorProcess
    cluster: Cluster
    elections: Elections
    store: FleetStore
    membership: Membership
    states: DeviceStates
    owners: dict[int, "PartitionOwner"] = field(default_factory=dict)

    def serving(self, partition: int) -> "PartitionOwner | None":
        owner = self.owners.get(partition)
        return owner if owner and owner.is_serving else None

    def is_watched(self, partition: int) -> bool:
        """By any worker."""
        return bool(self.serving(partition)) or self.states.is_fresh(partition)

    def partition_of(self, device: str) -> int:
        # A second patch under a device's name comes through that device's partition.
        return partition_of(device.removesuffix(SECOND_PATCH_SUFFIX), self.cluster.settings.partitions)


async def claim(shared: Shared, partition: int, worker_id: str) -> Fence:
    """Raises DeposedError if a live worker has it."""
    give_up_s = time.monotonic() + shared.cluster.settings.lease_s
    while True:
        fence = await Fence(shared.cluster, partition).read()
        owner = fence.state.owner
        lease = None if owner == worker_id else shared.membership.leases.get(owner)
        if (lease and partition in lease.partitions) or not shared.membership.holds(worker_id):
            raise DeposedError(owner)
        # A live owner that does not list it has either only just claimed it, or has had to drop it.
        if lease is None or time.monotonic() > give_up_s:
            await fence.write(owner=worker_id)
            return fence
        await asyncio.sleep(RETRY_S)


class PartitionOwner:
    def __init__(self, shared: Shared, partition: int, fence: Fence) -> None:
        self.partition = partition
        self.epoch = fence.sequence
        self.taken_over = asyncio.Event()
        self._shared = shared
        self._fence = fence
        self._worker_id = fence.state.owner
        self._recovered = self._leaving = self._over = False
        self._has_changed = False  # since the last checkpoint
        self._reader = PartitionReader(shared.cluster, partition)
        self._clock = StreamClock(self._reader, fence.state.time_s)
        config = shared.process.config
        own = {name: each for name, each in config.devices.items() if shared.partition_of(name) == partition}
        self.writer = PartitionWriter(shared.store, fence, config.limits.store_buffer_mb * 2**20)
        self._announcer = FleetAnnouncer(self.writer, shared.process.notifier, lambda: self.is_owner)
        self.pipeline = Pipeline(
            config.model_copy(update={"devices": own}),
            self.writer,
            shared.process.workers,
            shared.process.counters,
            self._announcer,
            self._clock.clock,
            # Whoever plays the same messages must make the same sessions.
            Policy(
                may_shed=lambda: self._feeder.may_shed,
                spreads_windows=True,
                id_salt=lambda: self._feeder.stored_at_s,
                misses_nothing=True,
            ),
        )
        self._feeder: Feeder = Feeder(self.pipeline, self._clock, fence.state, shared.elections)
        self._feeding = asyncio.Lock()
        self._next_commit = asyncio.Event()
        self._commit_wanted = False
        self._claimed_at_s = time.monotonic()

    @property
    def is_owner(self) -> bool:
        """As far as this worker can know without writing."""
        is_latest = self._shared.states.epoch(self.partition) <= self.epoch
        return not self._over and is_latest and self._shared.membership.holds(self._worker_id)

    @property
    def is_serving(self) -> bool:
        return self._recovered and self.is_owner

    @property
    def is_current(self) -> bool:
        return self.lag_s <= _BEHIND_S

    @property
    def lag_s(self) -> float:
        return self._clock.lag_s

    def leave(self) -> None:
        """Have `run` save everything, free the partition and return."""
        self._leaving = True

    async def committed(self) -> None:
        """Return once all that the pipeline has done so far is in the store."""
        self._commit_wanted = True
        await self._next_commit.wait()

    async def run(self) -> None:
        try:
            self.pipeline.recover(await self.writer.recover())
            self._recovered = True
            async with asyncio.TaskGroup() as tasks:
                parts = (self.writer.keep_saving(), self._announcer.run(), self._keep_telling())
                analysing, *others = map(tasks.create_task, (self.pipeline.run(), *parts))
                await self._feeder.resume()
                reading = tasks.create_task(self._keep_reading())
                await self._commit_until_leaving()
                async with self._feeding:
                    reading.cancel()
                self._feeder.listening = False
                await self._commit(with_snapshots=True)
                analysing.cancel()
                await self._free_the_partition()
                for task in others:
                    task.cancel()
        finally:
            self._over = True
            await self._reader.close()

    async def _keep_reading(self) -> None:
        while self.is_owner:
            try:
                deliveries = await self._reader.read()
            except ClusterError:
                continue
            async with self._feeding:
                await self._feeder.feed(deliveries, self._reader.drained_at_s)
                self._has_changed |= bool(deliveries)
            is_current = self._reader.drained_at_s is not None and self.is_current
            if is_current and not self.taken_over.is_set() and self._feeder.is_analysed:
                self._end_takeover()
            # All partitions pull at the same moments, which gives the servers and the analysis whole batches.
            await asyncio.sleep(-time.monotonic() % _PULL_EVERY_S if is_current else 0)
        raise DeposedError

    def _end_takeover(self) -> None:
        if not self.taken_over.is_set():
            self.taken_over.set()
            self._feeder.listening = True
            count, took_s = len(self.pipeline.roster.watches), time.monotonic() - self._claimed_at_s
            _log.info("partition %d: %d devices taken over in %.1f s", self.partition, count, took_s)

    async def _commit_until_leaving(self) -> None:
        settings = self._shared.cluster.settings
        every_s = settings.checkpoint_s
        # Not while catching up, and staggered, so that the partitions do not take their snapshots at once.
        snapshots_at_s = self._claimed_at_s + every_s * (0.5 + self.partition / settings.partitions)
        while not self._leaving:
            began_s, pause_s = time.monotonic(), _PULL_EVERY_S
            # In a long backlog the stream's time runs fast, and bounds what waits in memory.
            in_backlog = self.lag_s > every_s and self._clock.now_s() - self._fence.state.time_s > 2 * every_s
            if with_snapshots := self._has_changed and began_s >= snapshots_at_s and not in_backlog:
                snapshots_at_s, self._has_changed = began_s + every_s, False
            if with_snapshots or in_backlog or self._commit_wanted or self.writer.has_news:
                await self._commit(with_snapshots=with_snapshots)
                pause_s = _SHORTEST_COMMIT_S
            await asyncio.sleep(began_s + pause_s - time.monotonic())

    async def _commit(self, *, with_snapshots: bool) -> None:
        async with self._feeding:  # so that the records match the place in the stream exactly
            if with_snapshots:
                with suppress(TimeoutError):
                    async with asyncio.timeout(_SNAPSHOTS_WITHIN_S):
                        await self.pipeline.checkpoint()
            staged = self.writer.stage()
            heads, safe_through = self._feeder.progress(staged)
        if self.writer.queue.dropped.total():
            raise DeposedError("records were dropped while the store failed; the stream still has their data")
        done, self._next_commit, self._commit_wanted = self._next_commit, asyncio.Event(), False
        await self.writer.commit(staged, heads, self._clock.now_s())
        done.set()
        with suppress(ClusterError):
            await self._reader.acknowledge(safe_through)

    async def _free_the_partition(self) -> None:
        give_up_s = time.monotonic() + _SEND_ALARMS_S
        while self._announcer.unsettled and time.monotonic() < give_up_s:  # noqa: ASYNC110
            await asyncio.sleep(0.05)
        self._over = True
        await self.writer.save_urgent()
        await self._fence.write(owner="")

    async def _keep_telling(self) -> None:
        while True:
            if self.is_owner:
                if time.monotonic() - self._claimed_at_s > _LONGEST_TAKEOVER_S and not self._leaving:
                    self._end_takeover()
                # The feeder ticks on the stream's time, which stands still while nothing can be read.
                self.pipeline.tick(listening=self._feeder.listening)
                await self._shared.states.put(self.partition, self.epoch, statuses(self.pipeline))
            with suppress(TimeoutError):
                async with asyncio.timeout(PUT_EVERY_S):
                    await self.writer.alarms_changed.wait()
                await asyncio.sleep(0.05)  # alarms tend to come together
            self.writer.alarms_changed.clear()
