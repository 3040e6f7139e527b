"""One analysis worker: a process, the pipe to it, and the thread that waits on that pipe."""

import asyncio
import multiprocessing
import os
import pickle
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

from drivers.errors import ConfigError
from monitor.analysis.settings import AnalysisSettings
from monitor.live.children import live_as_long_as_parent
from monitor.live.garbage import collect_garbage_seldom
from monitor.live.jobs import Job, JobRunner, Outcome

_LOOK_EVERY_S = 0.5
# A worker with this many gives way to the main process, whose samples a broker drops if it falls behind.
# One with fewer keeps its rank, lest the computer's other programs hold up its alarms.
_MANY_ANALYZERS, _NICENESS = 250, 10
_COMPILING = "compiling"
# While a thread compiles, each of the analysis's many short kernels waits this long to get the GIL back.
_SWITCH_WHILE_COMPILING_S = 0.0002
_LOADING_S = 3.0  # kernels that are in the cache take no longer, and are worth waiting for
_PROTOCOL = 5  # its arrays take half the time of the pipe's own


class WorkerLostError(Exception):
    def __init__(self, cause: str, key: int = 0) -> None:
        super().__init__(cause)
        self.key = key  # of the job that it was at, or 0


class WorkerProcess:
    """Starting and running it raise WorkerLostError, after which it can only be stopped."""

    def __init__(self, *, may_give_way: bool = True) -> None:
        self._may_give_way = may_give_way
        # Not fork: Windows has none, and it is unsafe beside threads.
        self._context = multiprocessing.get_context("spawn")
        self._progress = self._context.RawArray("q", 2)  # a count of steps, and the key of the present one
        self._pipe, self._far_end = self._context.Pipe()
        self._thread = ThreadPoolExecutor(1, "analysis-pipe")
        self._process: Any = None
        self.is_compiled = False  # until then it must be given only analyses that keep to alarms

    async def start(self, settings: AnalysisSettings, on_compiling: Callable[[], None]) -> None:
        """Returns as soon as it can give heart rates and alarms. It compiles the rest while it does so."""
        arguments = (self._far_end, self._progress, settings, self._may_give_way)
        process = self._context.Process(target=_serve, args=arguments)
        try:
            process.start()
        except OSError as error:
            raise WorkerLostError(f"cannot be started: {error}") from None
        self._process = process
        self._far_end.close()
        while (answer := await self._answer(self._pipe.recv)) == _COMPILING:
            on_compiling()
        if isinstance(answer, bool):
            self.is_compiled = answer
        elif settings.model_dir is None:
            raise RuntimeError(f"the analysis cannot start:\n{answer[1]}")
        else:
            raise ConfigError(f"cannot use the models in model_dir {settings.model_dir}: {answer[0]}")

    async def run(self, jobs: Sequence[Job], abandoned: Sequence[int], patience_s: float) -> list[Outcome]:
        """It counts as hung when it has been at one step for `patience_s`."""

        def exchange() -> Any:
            self._pipe.send_bytes(pickle.dumps((jobs, abandoned), _PROTOCOL))
            return self._pipe.recv()

        answer: tuple[list[Outcome], bool] = await self._answer(exchange, patience_s)
        outcomes, self.is_compiled = answer
        return outcomes

    def stop(self) -> None:
        if self._process:
            self._process.kill()  # it holds nothing that is not kept elsewhere
            self._thread.submit(self._process.join)
        self._far_end.close()
        self._thread.submit(self._pipe.close)
        self._thread.shutdown(wait=False)

    async def _answer(self, receive: Callable[[], Any], patience_s: float = float("inf")) -> Any:
        answer = asyncio.get_running_loop().run_in_executor(self._thread, receive)
        steps, stalled_s = self._progress[0], 0.0
        try:
            # Counted in looks, so that a stall or a sleep of this process is not held against the worker.
            while not (await asyncio.wait([answer], timeout=_LOOK_EVERY_S))[0]:
                stalled_s = stalled_s + _LOOK_EVERY_S if self._progress[0] == steps else 0.0
                steps = self._progress[0]
                if stalled_s >= patience_s:
                    raise WorkerLostError("hangs", self._progress[1])
            return answer.result()
        except (EOFError, OSError):
            raise WorkerLostError("has died", self._progress[1]) from None
        finally:
            answer.cancel()


def _warm_up(settings: AnalysisSettings, on_compiling: Callable[[], None]) -> Future[None]:
    """Returns once the kernels behind alarms are ready. The future is done when all the others are too."""
    from monitor.analysis.stream.warm_up import warm_up, warm_up_alarms

    is_compiling = threading.Event()

    def note_compiling() -> None:
        if not is_compiling.is_set():
            on_compiling()
        is_compiling.set()

    warm_up_alarms(settings, note_compiling)

    def warm_up_the_rest() -> None:
        usual_switch_s = sys.getswitchinterval()
        sys.setswitchinterval(_SWITCH_WHILE_COMPILING_S)
        warm_up(settings)
        sys.setswitchinterval(usual_switch_s)
        collect_garbage_seldom()

    rest = ThreadPoolExecutor(1, "compiler").submit(warm_up_the_rest)
    if not is_compiling.is_set():
        wait([rest], timeout=_LOADING_S)
    return rest


def _serve(pipe: Any, progress: Any, settings: AnalysisSettings, may_give_way: bool) -> None:
    live_as_long_as_parent()

    def note_progress(key: int) -> None:
        progress[0] += 1
        progress[1] = key

    collect_garbage_seldom()  # numba makes millions of objects
    try:
        try:
            compiling = _warm_up(settings, lambda: pipe.send(_COMPILING))
        except Exception as error:
            pipe.send((str(error).partition("\n")[0], traceback.format_exc()))
            return
        runner = JobRunner(note_progress)

        def is_compiled() -> bool:
            """If compiling has failed, this ends the worker, which is then replaced."""
            return compiling.done() and compiling.result() is None

        pipe.send(is_compiled())
        while True:
            pipe.send_bytes(pickle.dumps((runner.run(*pipe.recv()), is_compiled()), _PROTOCOL))
            if may_give_way and runner.analyzers > _MANY_ANALYZERS and hasattr(os, "nice"):
                os.nice(_NICENESS)
                may_give_way = False
    except (EOFError, ConnectionError):
        return
