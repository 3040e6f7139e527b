"""The jobs that wait for one analysis worker, and the rounds in which it is given them.

A round holds every `live` job, and then a ration of the others: first those that have a wearer `joining` the
live ones, then `history`. A job brings its samples with it, so a round never waits for the store.
"""

import asyncio
import contextlib
import itertools
from collections import deque
from collections.abc import Callable
from statistics import fmean
from typing import Literal, NamedTuple

from drivers.clock import since_boot_s
from monitor.live.jobs import Job, Outcome
from monitor.live.overload import Overload
from monitor.live.worker_process import WorkerProcess

# From the start of one round to the next, at least, so that the networks see several devices at once.
_GATHER_S = 0.05
_MANY_ANALYZERS = 250  # it then gathers twice as long, as larger rounds cost less for each
_IDLE_ROUND_S = 1.0  # an empty round shows that the worker is still there
# Of signal in one round, summed over channels.
_JOINING_S, _HISTORY_S, _HISTORY_UNDER_OVERLOAD_S = 240.0, 240.0, 5.0
_JOB_COST_S, _ENDING_COST_S = 1.0, 10.0  # these take as long as that much signal
_SNAPSHOTS_A_ROUND = 2  # each costs milliseconds, and they fall due for many at once

Lane = Literal["live", "joining", "history"]

_keys = itertools.count(1)


class _Request(NamedTuple):
    job: Job
    lag_s: float | None
    answer: asyncio.Future[Outcome | None]


class Shard:
    """It lasts as long as its worker."""

    def __init__(self, *, is_replacement: bool = False) -> None:
        self.keys: set[int] = set()  # of its analyzers
        self.is_replacement = is_replacement
        self.gives_alarms = False  # its worker runs, if only for analyses that keep to alarms
        self.is_ready = self.is_closed = False
        self.fatal_key = 0  # of the job at which its worker was lost
        self.overload = Overload()
        self._snapshots = 0  # asked for since the last round
        self._compiled = asyncio.Event()  # or lost
        # An analyzer has one job at a time, which bounds these.
        self._waiting: dict[Lane, deque[_Request]] = {"live": deque(), "joining": deque(), "history": deque()}
        self._under_way: list[_Request] = []
        self._abandoned: list[int] = []
        self._has_work = asyncio.Event()

    @property
    def history_s(self) -> float:
        return _HISTORY_UNDER_OVERLOAD_S if self.overload.shedding else _HISTORY_S

    def new_key(self) -> int:
        self.keys.add(key := next(_keys))
        return key

    def abandon(self, key: int) -> None:
        self.keys.discard(key)
        self._abandoned.append(key)

    def allows_snapshot(self) -> bool:
        self._snapshots += 1
        return self._snapshots <= _SNAPSHOTS_A_ROUND

    async def run(self, job: Job, lane: Lane, lag_s: float | None) -> Outcome | None:
        """None if the worker is lost.

        `lag_s` is how far a live analysis is behind its newest message. Only a job that gives it is shed.
        """
        if job.start and not job.start.alarms_only:
            await self._compiled.wait()
        if self.is_closed:
            return None
        request = _Request(job, lag_s, asyncio.get_running_loop().create_future())
        self._waiting[lane].append(request)
        self._has_work.set()
        return await request.answer

    async def serve(self, worker: WorkerProcess, patience_s: float, on_ready: Callable[[], None]) -> None:
        self.gives_alarms = True
        while True:
            if worker.is_compiled and not self.is_ready:
                self.is_ready = True
                self._compiled.set()
                on_ready()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_IDLE_ROUND_S):
                    await self._has_work.wait()
            began_s, is_catching_up = since_boot_s(), self._is_catching_up
            self._under_way, abandoned, self._abandoned = self._next_round(), self._abandoned, []
            outcomes = await worker.run([each.job for each in self._under_way], abandoned, patience_s)
            for request, outcome in zip(self._under_way, outcomes, strict=True):
                _answer(request, outcome)
            gather_s = 0 if is_catching_up else _GATHER_S * (1 + (len(self.keys) > _MANY_ANALYZERS))
            await asyncio.sleep(began_s + gather_s - since_boot_s())

    def close(self, fatal_key: int = 0) -> None:
        self.gives_alarms = self.is_ready = False
        self.is_closed, self.fatal_key = True, fatal_key
        self._compiled.set()
        for request in itertools.chain(self._under_way, *self._waiting.values()):
            _answer(request, None)

    @property
    def _is_catching_up(self) -> bool:
        return bool(self._waiting["joining"] or self._waiting["history"])

    def _next_round(self) -> list[_Request]:
        requests, self._waiting["live"], self._snapshots = list(self._waiting["live"]), deque(), 0
        lags_s = [each.lag_s for each in requests if each.lag_s is not None]
        self.overload.update(fmean(lags_s) if lags_s else 0.0, since_boot_s())
        spent_s = 0.0
        for waiting, ration_s in (
            (self._waiting["joining"], _JOINING_S),
            (self._waiting["history"], self.history_s),
        ):
            while waiting and spent_s < ration_s:
                requests.append(request := waiting.popleft())
                spent_s += request.job.signal_s + (_ENDING_COST_S if request.job.end_reason else _JOB_COST_S)
        if not self._is_catching_up:
            self._has_work.clear()
        for each in requests:
            each.job.shed = self.overload.shedding and each.lag_s is not None
        return [each for each in requests if each.job.key in self.keys]


def _answer(request: _Request, outcome: Outcome | None) -> None:
    if not request.answer.done():
        request.answer.set_result(outcome)
