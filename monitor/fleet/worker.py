"""`patchwatch run` with a `nats` source: takes its share of the partitions, and serves the whole fleet."""

import asyncio
import logging
import re
import socket
import time
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from dataclasses import replace

from drivers.errors import ConfigError
from drivers.transports.nats.connection import RETRY_S, Cluster, ClusterError
from drivers.transports.nats.ingest import (
    Elections,
    FeedWatch,
    prepare_ingest,
    relay_unacknowledged,
    revive_ingest,
    trim_ingest,
)
from drivers.transports.nats.settings import NatsSettings
from monitor.clock import Clock
from monitor.config import Config
from monitor.fleet.alarm_topic import AlarmTopic
from monitor.fleet.calls import Calls
from monitor.fleet.device_states import DeviceStates
from monitor.fleet.fence import DeposedError
from monitor.fleet.membership import Membership, share
from monitor.fleet.partition_owner import PartitionOwner, Shared, claim
from monitor.fleet.store import FleetStore
from monitor.fleet.view import FleetView
from monitor.live.notifying import build_notifier
from monitor.live.process import MonitorProcess
from monitor.live.worker_process import WorkerProcess
from monitor.live.workers import Workers
from monitor.model.status import FleetHealth, Health
from monitor.store.retention import enforce_retention

_log = logging.getLogger(__name__)

_BALANCE_EVERY_S = 0.1
_CHECK_FEED_EVERY_S = 1.0
_HAND_OVER_S = 15.0
_AFTER_FAILURE_S = 3.0
_WORTH_TELLING_S = 10.0


async def run_worker(config: Config, stop: asyncio.Event) -> None:
    """Until `stop` is set. Sessions are then handed over, not ended."""
    [settings] = config.sources
    assert isinstance(settings, NatsSettings)
    await _Worker(config, settings).run(stop)


class _Worker:
    def __init__(self, config: Config, settings: NatsSettings) -> None:
        name = settings.worker or re.sub(r"[^A-Za-z0-9_-]", "-", socket.gethostname())
        self._settings = settings
        self._cluster = cluster = Cluster(settings, f"patchwatch {name}")
        self._membership = Membership(cluster, name)
        # One analysis process keeps up with all that this one can read, and another would be started just
        # when it hurts most: in a takeover.
        limits = config.limits.model_copy(update={"analysis_workers": config.limits.analysis_workers or 1})
        config = config.model_copy(update={"limits": limits})
        # Unread samples are safe in the stream, and on busy cores an analysis that gave way would starve.
        workers = Workers(config, lambda: WorkerProcess(may_give_way=False))
        self._process = MonitorProcess(config, build_notifier(config, AlarmTopic(cluster)), workers)
        store, states = FleetStore(cluster), DeviceStates(cluster)
        self._shared = Shared(self._process, cluster, Elections(cluster), store, self._membership, states)
        self._calls = Calls(self._shared)
        self._tasks: dict[int, tuple[str, asyncio.Task[None]]] = {}  # with the lease that each began under
        self._owners = self._shared.owners
        self._not_ready = "The worker is starting."
        self._feed = FeedWatch(cluster)

    async def run(self, stop: asyncio.Event) -> None:
        view = FleetView(self._shared, self._calls, self._health)
        try:
            async with self._process.running(view) as tasks:
                working = tasks.create_task(self._work())
                await stop.wait()
                await self._hand_over()
                working.cancel()
            self._membership.declare(())
            await self._membership.renew()
        finally:
            await self._cluster.close()

    async def _work(self) -> None:
        await self._cluster.connect()
        await self._prepare()
        await relay_unacknowledged(self._cluster)
        # Before joining, so that nobody hands devices to a worker that cannot analyse them yet.
        await self._process.workers.warm.wait()
        self._not_ready = ""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._membership.keep_renewed())
            tasks.create_task(_every(_CHECK_FEED_EVERY_S, self._feed.check))
            while True:
                self._balance(tasks)
                await asyncio.sleep(_BALANCE_EVERY_S)

    async def _prepare(self) -> None:
        began_s = time.monotonic()
        while True:
            try:
                await prepare_ingest(self._cluster)
                await self._shared.store.prepare()
                await self._shared.states.open()
                await self._membership.open()
                return
            except ClusterError as error:
                fault = f"The fleet's streams cannot be set up ({error}). Are all servers up, with JetStream?"
                if fault != self._not_ready and time.monotonic() - began_s > _WORTH_TELLING_S:
                    self._not_ready = fault
                    _log.warning("%s", fault)
                await asyncio.sleep(RETRY_S)

    def _balance(self, tasks: asyncio.TaskGroup) -> None:
        membership = self._membership
        for partition, (worker_id, task) in list(self._tasks.items()):
            if task.done():
                del self._tasks[partition]
            elif not membership.holds(worker_id) and not task.cancelling():
                _log.warning("partition %d: dropped, as this worker's lease has run out", partition)
                task.cancel()
        if membership.holds(membership.id):
            quota, free = share(membership.id, membership.leases, self._settings.partitions)
            for partition in set(free) - self._tasks.keys():
                self._tasks[partition] = membership.id, tasks.create_task(self._own(partition, membership.id))
            for partition in sorted(self._owners)[quota:]:
                self._owners[partition].leave()
        membership.declare(
            [p for p, (worker_id, _) in sorted(self._tasks.items()) if worker_id == membership.id]
        )

    async def _own(self, partition: int, worker_id: str) -> None:
        try:
            owner = PartitionOwner(self._shared, partition, await claim(self._shared, partition, worker_id))
            self._owners[partition] = owner
            async with asyncio.TaskGroup() as tasks:
                duties = [self._calls.answer_for(partition), *([] if partition else self._chores())]
                started = [tasks.create_task(duty) for duty in duties]
                await owner.run()
                for task in started:
                    task.cancel()
            _log.info("partition %d: handed over", partition)
        except* DeposedError:
            if partition in self._owners:
                _log.warning("partition %d: dropped; it is rebuilt from the stream", partition)
            await asyncio.sleep(RETRY_S)
        except* ConfigError:
            raise
        except* Exception:
            _log.exception("partition %d: failed; it is rebuilt from the stream", partition)
            self._process.counters.analysis_errors += 1
            await asyncio.sleep(_AFTER_FAILURE_S)
        finally:
            if ended := self._owners.pop(partition, None):
                self._process.counters.dropped.update(ended.writer.queue.dropped)

    def _chores(self) -> list[Coroutine[None, None, None]]:
        """What one worker does for all. It falls to the owner of partition 0."""
        cluster, days = self._cluster, self._process.config.sessions.retention_days
        return [
            _every(self._settings.checkpoint_s, lambda: trim_ingest(cluster)),
            _every(_CHECK_FEED_EVERY_S, lambda: revive_ingest(cluster)),
            enforce_retention(self._shared.store, days, Clock()),
        ]

    async def _hand_over(self) -> None:
        self._membership.takes_work = False
        if self._tasks:
            _log.info("stopping; %d partitions to hand over", len(self._tasks))
            await self._membership.renew()
            await asyncio.wait([task for _, task in self._tasks.values()], timeout=_HAND_OVER_S)

    def _health(self) -> Health:
        membership, count = self._membership, self._settings.partitions
        is_member = membership.holds(membership.id) and not self._cluster.fault
        own = list(filter(None, map(self._shared.serving, range(count))))
        fleet = FleetHealth(
            workers=sum(lease.takes_work for lease in membership.leases.values()),
            partitions_owned=len(own),
            partitions_unowned=sum(not self._shared.is_watched(p) for p in range(count)),
            lag_s=max((owner.lag_s for owner in own), default=0.0),
        )
        health = self._process.health(
            [owner.pipeline for owner in self._owners.values()],
            ready=is_member and self._feed.is_fed and membership.takes_work,
            sources={"nats": is_member and self._feed.is_fed},
            faults=[self._problem(fleet, is_member)],
        )
        return replace(health, dropped={**health.dropped, "fleet_calls": self._calls.dropped}, fleet=fleet)

    def _problem(self, fleet: FleetHealth, is_member: bool) -> str:
        if fault := self._cluster.fault:
            return f"No connection to NATS: {fault}."
        if not is_member:
            return self._not_ready or "This worker has no lease: the NATS cluster may have lost its majority."
        if not self._feed.is_fed:
            return "Patches' messages wait in the NATS server, which has not yet begun to pass them on."
        if fleet.partitions_unowned:
            return f"{fleet.partitions_unowned} partitions have no worker: their wearers are unwatched."
        if fleet.lag_s > _WORTH_TELLING_S:
            return f"This worker is {fleet.lag_s:.0f} s behind the stream, and its alarms are as late."
        return ""


async def _every(pause_s: float, chore: Callable[[], Awaitable[None]]) -> None:
    while True:
        await asyncio.sleep(pause_s)
        with suppress(ClusterError):
            await chore()
