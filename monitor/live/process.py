"""What every monitor process starts, alone or in a fleet: analysis workers, notifier and HTTP server."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Collection, Iterable, Mapping
from contextlib import asynccontextmanager

from drivers.errors import PatchwatchError
from monitor.config import Config
from monitor.live import output
from monitor.live.counters import Counters
from monitor.live.garbage import collect_garbage_seldom
from monitor.live.pipeline import Pipeline
from monitor.live.workers import Workers
from monitor.model.status import Health
from monitor.notify import Notifier
from monitor.web.server import serve
from monitor.web.view import MonitorView


class MonitorProcess:
    def __init__(self, config: Config, notifier: Notifier, workers: Workers | None = None) -> None:
        self.config = config
        self.notifier = notifier
        self.workers = workers or Workers(config)
        self.counters = Counters()

    @asynccontextmanager
    async def running(self, view: MonitorView) -> AsyncIterator[asyncio.TaskGroup]:
        """The caller cancels the tasks that it adds. A wrong set-up raises PatchwatchError."""
        try:
            # The port first: if it is taken, nothing else has been touched.
            async with serve(view, self.config.http, self.config.data_dir), asyncio.TaskGroup() as tasks:
                parts = (self.workers.run(), self.notifier.run(), self._settle_when_warm())
                started = [tasks.create_task(part) for part in parts]
                yield tasks
                for task in started:
                    task.cancel()
        except ExceptionGroup as group:
            raise users_mistake(group) or group from None

    def health(
        self,
        pipelines: Collection[Pipeline],
        *,
        ready: bool,
        sources: Mapping[str, bool],
        faults: Iterable[str] = (),
    ) -> Health:
        counters = self.counters
        own = (*faults, *(problem for each in pipelines for problem in each.problems))
        dropped = Counter({**counters.dropped, "log": output.dropped_lines()})
        for pipeline in pipelines:
            dropped.update(pipeline.writer.queue.dropped)
        return Health(
            ready=ready and self.workers.warm.is_set(),
            problems=(*dict.fromkeys(filter(None, own)), *self.workers.problems, *self.notifier.problems),
            store_ok=not any(each.writer.failure for each in pipelines),
            sources=sources,
            rejected=dict(counters.rejected),
            dropped={**dropped, **self.notifier.dropped},
            analysis_errors_total=counters.analysis_errors + self.workers.replaced,
            latency_buckets=counters.latency_buckets,
            latency_sum_s=counters.latency_sum_s,
        )

    async def _settle_when_warm(self) -> None:
        await self.workers.warm.wait()
        collect_garbage_seldom()


def users_mistake(error: BaseException) -> PatchwatchError | None:
    if isinstance(error, BaseExceptionGroup):
        return next(filter(None, map(users_mistake, error.exceptions)), None)
    return error if isinstance(error, PatchwatchError) else None
