"""`patchwatch run` on one machine: its sources, pipeline and SQLite store, from start to stop."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Sequence

from drivers.source import Source
from drivers.transports.mqtt.broker import EmbeddedBroker
from drivers.transports.mqtt.settings import MqttSettings
from drivers.transports.sources import build_source
from monitor.clock import Clock
from monitor.config import Config
from monitor.live.announcer import Announcer
from monitor.live.local_view import LocalView
from monitor.live.notifying import build_notifier
from monitor.live.pipeline import Pipeline
from monitor.live.process import MonitorProcess, users_mistake
from monitor.model.status import Health
from monitor.store.archive import StoreError
from monitor.store.recorder import Recorder
from monitor.store.records import Recovery
from monitor.store.retention import enforce_retention
from monitor.store.sqlite_archive import SqliteArchive

_log = logging.getLogger(__name__)

_TICK_S = 0.25
_STARTING_TICK_S = 0.05
_MOST_LOOKS_A_SECOND = 2000  # at a device, so that with very many the ticks are further apart
# Start-up waits this long for a source, its backlog and the analysis, before devices are missed.
_LONGEST_START_S = 10.0
_SOURCE_RETRY_S = 5.0
_STOP_SOURCES_S, _FINISH_SESSIONS_S, _SEND_ALARMS_S, _LAST_COMMIT_S = 8.0, 30.0, 2.0, 10.0


async def run_monitor(config: Config, stop: asyncio.Event) -> None:
    """Until `stop` is set; every session is then finished. A wrong set-up raises PatchwatchError."""
    with contextlib.closing(SqliteArchive(config.data_dir)) as archive:
        await archive.claim_unless_hung()
        await _Monitor(config, archive).run(stop)


class _Monitor:
    def __init__(self, config: Config, archive: SqliteArchive) -> None:
        self._sources: list[Source] = []
        self._with_backlog: list[Source] = []
        brokers: list[MqttSettings | EmbeddedBroker] = []
        for settings in config.sources:
            if isinstance(settings, MqttSettings):
                self._sources.append(source := build_source(settings, config.data_dir))
                self._with_backlog += [] if settings.embedded else [source]
                brokers.append(source if isinstance(source, EmbeddedBroker) else settings)
            elif settings.type != "nats":
                self._sources.append(build_source(settings))
        self._process = process = MonitorProcess(config, build_notifier(config, *brokers[:1]))
        self._recorder = recorder = Recorder(archive, Clock(), config.limits.store_buffer_mb * 2**20)
        announcer = Announcer(recorder.queue, process.notifier)
        self._pipeline = Pipeline(config, recorder, process.workers, process.counters, announcer, Clock())
        self._is_taking_data = False
        self._faults: dict[str, str] = {}  # by source

    async def run(self, stop: asyncio.Event) -> None:
        pipeline, recorder, process = self._pipeline, self._recorder, self._process
        async with process.running(LocalView(pipeline, self._health, recorder.archive.delete)) as tasks:
            pipeline.recover(await recorder.open() or Recovery())
            days = process.config.sessions.retention_days
            retention = enforce_retention(recorder.archive, days, pipeline.clock)
            inner = [
                tasks.create_task(p) for p in (pipeline.run(), recorder.run(pipeline.recover), retention)
            ]
            outer = [tasks.create_task(self._keep_watch())]
            outer += [tasks.create_task(self._keep_running(source)) for source in self._sources]
            await stop.wait()

            _log.info("stopping; %d sessions to finish", len(pipeline.sessions.unfinished))
            outer[0].cancel()
            self._is_taking_data = False
            await process.notifier.flush(_SEND_ALARMS_S)  # while an embedded broker is there to take them
            await _cancel(outer, _STOP_SOURCES_S)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(pipeline.close(), _FINISH_SESSIONS_S)
            with contextlib.suppress(StoreError, TimeoutError):
                await asyncio.wait_for(recorder.commit(), _LAST_COMMIT_S)
            if unfinished := len(pipeline.sessions.unfinished):
                _log.warning("%d sessions are not graded yet: the next start finishes them", unfinished)
            failure = recorder.failure  # a write that hangs is forgotten once it is cancelled
            await _cancel([*inner, *outer], _STOP_SOURCES_S)
        if failure:
            raise StoreError(f"data that was waiting in memory is lost. Nothing is being stored: {failure}")

    def _health(self) -> Health:
        sources = {each.name: each.ready for each in self._sources}
        faults = [*self._faults.values(), *(getattr(source, "problem", "") for source in self._sources)]
        faults += self._recorder.archive.problems
        ready = self._is_taking_data and all(sources.values())
        return self._process.health([self._pipeline], ready=ready, sources=sources, faults=faults)

    async def _keep_watch(self) -> None:
        pipeline, began_s, has_been_ready = self._pipeline, time.monotonic(), False
        while True:
            if not all(source.ready for source in self._with_backlog):
                pipeline.expect_backlog()
            if not self._is_taking_data:
                settled = all(source.ready for source in self._sources) and not pipeline.in_backlog
                settled = settled and self._process.workers.warm.is_set()
                self._is_taking_data = settled or time.monotonic() - began_s >= _LONGEST_START_S
            if not has_been_ready and (has_been_ready := self._health().ready):
                _log.info("ready")
            pipeline.tick(listening=self._is_taking_data)
            tick_s = _TICK_S if self._is_taking_data else _STARTING_TICK_S
            await asyncio.sleep(max(tick_s, len(pipeline.roster.watches) / _MOST_LOOKS_A_SECOND))

    async def _keep_running(self, source: Source) -> None:
        """A fault in one source must not take the others, or the monitor, with it."""
        while True:
            try:
                await source.run(self._pipeline)
                return
            except Exception as error:
                if mistake := users_mistake(error):
                    raise mistake from None
                if source.name not in self._faults:
                    _log.exception("source %s failed, and is started again", source.name)
                self._faults[source.name] = f"Source {source.name} has failed; see the log."
            task = asyncio.current_task()
            if task and task.cancelling():
                return
            await asyncio.sleep(_SOURCE_RETRY_S)
            asyncio.get_running_loop().call_later(1, self._forgive, source)

    def _forgive(self, source: Source) -> None:
        if source.ready:
            self._faults.pop(source.name, None)


async def _cancel(tasks: Sequence[asyncio.Task[None]], timeout_s: float) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks, timeout=timeout_s)
