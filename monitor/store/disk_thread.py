"""A thread that waits for the disk in the event loop's place, and can tell when the disk hangs."""

import asyncio
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from monitor.store.archive import StoreError

_T = TypeVar("_T")

_LOOK_EVERY_S = 0.25


class DiskThread:
    """It does one job at a time, in order. Unlike an executor's, it does not keep a process from ending."""

    def __init__(self, name: str, hung_after_s: float) -> None:
        self._hung_after_s = hung_after_s
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = queue.SimpleQueue()
        self._progress_at_s: float | None = None  # None between jobs
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)
        self._thread.start()

    @property
    def is_hung(self) -> bool:
        progress_at_s = self._progress_at_s
        return progress_at_s is not None and time.monotonic() - progress_at_s > self._hung_after_s

    def note_progress(self) -> None:
        """For a long job to call, so that it is not taken for a hung one."""
        if threading.current_thread() is self._thread:
            self._progress_at_s = time.monotonic()

    def submit(self, job: Callable[[], _T]) -> Future[_T]:
        future: Future[_T] = Future()
        self._jobs.put((job, future))
        return future

    async def ask(self, job: Callable[[], _T]) -> _T:
        """Raises StoreError once the disk hangs. No job is queued from then on, so none pile up."""
        if not self.is_hung:
            answer = asyncio.wrap_future(self.submit(job))
            try:
                while not self.is_hung:
                    if (await asyncio.wait([answer], timeout=_LOOK_EVERY_S))[0]:
                        return answer.result()
            finally:
                answer.cancel()
        raise StoreError("the store's disk does not answer: check the disk, and try again")

    def stop(self, longest_s: float) -> bool:
        """After the jobs that it has. False if they are not done in time."""
        self._jobs.put(None)
        self._thread.join(0 if self.is_hung else longest_s)
        return not self._thread.is_alive()

    def _work(self) -> None:
        while item := self._jobs.get():
            self._do(*item)
            del item  # or it would hold a batch of samples until the next

    def _do(self, job: Callable[[], _T], future: Future[_T]) -> None:
        if future.set_running_or_notify_cancel():
            self.note_progress()
            try:
                future.set_result(job())
            except Exception as error:
                future.set_exception(error)
            finally:
                self._progress_at_s = None
