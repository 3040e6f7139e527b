"""The analysis workers: started as devices need them, and replaced when they die or hang."""

import asyncio
import contextlib
import logging
from collections.abc import Callable

from drivers.clock import since_boot_s
from monitor.config import Config
from monitor.live.children import usable_cores
from monitor.live.overload import Overload
from monitor.live.shard import Shard
from monitor.live.worker_process import WorkerLostError, WorkerProcess

_log = logging.getLogger(__name__)

_ANALYZERS_A_WORKER = 64  # another is started beyond this, while there is a core for it
_PATIENCE_S, _LONGEST_PATIENCE_S = 10.0, 160.0
_RESTART_PAUSE_S = 1.0
_REPLAY_S = 60.0  # a worker that comes late has this long to work through what has waited for it

_NOBODY_WATCHED = (
    "Nobody is watched yet: the analysis is being compiled for this computer, which takes 10-20 s the "
    "first time. All data is stored meanwhile, and will be analysed."
)
_NO_VERDICTS = "Heart rates and alarms are live. Verdicts and beats wait for the rest to be compiled."


class Workers:
    """All pipelines of a process share them."""

    def __init__(self, config: Config, make_worker: Callable[[], WorkerProcess] = WorkerProcess) -> None:
        self.warm = asyncio.Event()
        self.replaced = 0
        self.compiling = False  # the first worker has found kernels missing from the cache
        self._settings = config.analysis("")
        self._most = config.limits.analysis_workers or usable_cores()
        self._make_worker = make_worker
        self._shards = [Shard()]
        self._unserved: asyncio.Queue[int] = asyncio.Queue()  # places in that list, so bounded by the cores

    @property
    def problems(self) -> list[str]:
        replacing = any(shard.is_replacement and not shard.is_ready for shard in self._shards)
        overloaded = any(shard.overload.is_recent(since_boot_s()) for shard in self._shards)
        faults = {
            _NOBODY_WATCHED: self.compiling and not self._shards[0].gives_alarms,
            _NO_VERDICTS: self.compiling and self._shards[0].gives_alarms,
            "An analysis worker is being replaced. Its devices' data is stored meanwhile.": replacing,
            "Overloaded: windows are left unjudged, so that storing and alarms keep up.": overloaded,
        }
        return [text for text, holds in faults.items() if holds]

    def assign(self) -> Shard:
        shards = self._shards
        if len(shards) < self._most and min(len(each.keys) for each in shards) >= _ANALYZERS_A_WORKER:
            self._unserved.put_nowait(len(shards))
            shards.append(Shard())
        # One that is still starting is chosen only when many come at once.
        handicap = 1.5 * _ANALYZERS_A_WORKER
        return min(shards, key=lambda each: len(each.keys) + (0 if each.is_ready else handicap))

    def assign_at_once(self) -> Shard | None:
        """One that can begin at once, if only with an analysis that keeps to alarms."""
        ready = [shard for shard in self._shards if shard.gives_alarms]
        return min(ready, key=lambda each: len(each.keys), default=None)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._keep_served(0))
            await self.warm.wait()  # the first compiles for all
            while True:
                tasks.create_task(self._keep_served(await self._unserved.get()))

    async def _keep_served(self, place: int) -> None:
        patience_s = _PATIENCE_S
        while True:
            began_s, shard = since_boot_s(), self._shards[place]
            try:
                await self._serve(shard, patience_s)
            except WorkerLostError as lost:
                _log.error("an analysis worker %s, and is replaced; its devices' data is stored", lost)
                self.replaced += 1
                self._shards[place] = Shard(is_replacement=True)
                shard.close(lost.key)
            # What looks like a hang again and again may only be slow.
            has_lasted = since_boot_s() - began_s > _LONGEST_PATIENCE_S
            patience_s = _PATIENCE_S if has_lasted else min(2 * patience_s, _LONGEST_PATIENCE_S)
            await asyncio.sleep(max(began_s + _RESTART_PAUSE_S - since_boot_s(), 0))

    async def _serve(self, shard: Shard, patience_s: float) -> None:
        def note_compiling() -> None:
            self.compiling = True
            _log.warning(_NOBODY_WATCHED)

        def note_ready() -> None:
            if self.compiling or shard.is_replacement:
                shard.overload = Overload(since_boot_s() + _REPLAY_S)
            self.compiling = False
            self.warm.set()

        with contextlib.ExitStack() as stack:
            try:
                stack.callback((worker := self._make_worker()).stop)
                await worker.start(self._settings, note_compiling)
            except Exception as error:
                # A wrong set-up ends the start. Later, the monitor is worth more running than stopped.
                if not self.warm.is_set():
                    raise
                raise WorkerLostError(f"cannot start ({error})") from None
            if not worker.is_compiled:
                self.compiling = True
                _log.warning(_NO_VERDICTS)
            await shard.serve(worker, patience_s, note_ready)
