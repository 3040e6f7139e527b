"""From chunks to stored sessions, verdicts and alarms. It knows no source, server or kind of store."""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Iterator
from typing import Any

from drivers.chunk import Chunk
from drivers.source import LinkState
from monitor.clock import Clock
from monitor.config import Config
from monitor.live.announcer import Announcer
from monitor.live.catch_up import CatchUp
from monitor.live.context import Context, Policy
from monitor.live.counters import Counters
from monitor.live.roster import Roster
from monitor.live.session import LiveSession
from monitor.live.sessions import MOST_UNFINISHED, Sessions
from monitor.live.workers import Workers
from monitor.store.reader import Reader
from monitor.store.records import Recovery
from monitor.store.write_queue import Writer

_log = logging.getLogger(__name__)

# A broker's backlog is over when nothing late has rushed in for this long.
_BACKLOG_PAUSE_S = 0.4
_DEVICES_NAMED = 5
_ONE_MACHINE = Policy()


class Pipeline:
    """A `Sink`. Call `recover`, then keep `run` going and call `tick` a few times a second."""

    def __init__(
        self,
        config: Config,
        writer: Writer,
        workers: Workers,
        counters: Counters,
        announcer: Announcer,
        clock: Clock,
        policy: Policy = _ONE_MACHINE,
    ) -> None:
        self.clock = clock
        self.writer = writer
        self.counters = counters
        self.in_backlog = False
        unfinished: dict[str, LiveSession] = {}
        self.archive = Reader(writer, unfinished)
        catch_up = CatchUp(self.archive)
        self._context = context = Context(
            clock,
            policy,
            writer.queue,
            workers,
            catch_up,
            announcer,
            counters,
            unfinished.__len__,
            self._spawn,
        )
        self.sessions = Sessions(config, context, unfinished)
        self.roster = Roster(config, context, self.sessions)
        self._tasks: set[asyncio.Task[None]] = set()
        self._failed: asyncio.Queue[asyncio.Task[None]] = asyncio.Queue()
        self._backlog_until_s, self._quiet_ticks = 0.0, 0

    @property
    def problems(self) -> Iterator[str]:
        if failure := self.writer.failure:
            fate = "is being lost" if self.writer.queue.dropped.total() else "waits in memory"
            yield f"Nothing is being stored: {failure}. Monitoring and alarms go on; new data {fate}."
        if failing := [name for name, watch in self.roster.watches.items() if watch.live.is_failing]:
            yield f"The analysis fails for {', '.join(failing[:_DEVICES_NAMED])}; see the log."

    def recover(self, recovery: Recovery) -> None:
        """Take up what an earlier run left unfinished."""
        self.roster.recover(recovery)
        for outgoing in recovery.unsent:
            self._context.announcer.send(outgoing)

    async def run(self) -> None:
        """Until cancelled, which ends no session, or until one of its tasks fails."""
        try:
            await (await self._failed.get())
        finally:
            for task in self._tasks:
                task.cancel()
            for session in self.sessions.unfinished.values():
                session.release()
            for watch in self.roster.watches.values():
                watch.live.close()

    def tick(self, *, listening: bool = True) -> None:
        """The watchdogs and time-outs. While not `listening`, no device is missed."""
        if self.in_backlog and self.clock.steady() > self._backlog_until_s:
            # Twice over: after a stall of this process, what waits in the socket is still to be read.
            self._quiet_ticks += 1
            self.in_backlog = self._quiet_ticks < 2
        self.roster.tick(listening=listening)
        self._context.announcer.tick((watch.alarms for watch in self.roster.watches.values()), self.clock)

    def expect_backlog(self) -> None:
        """A broker is about to hand over what it kept, so new devices must show that they are live."""
        self.in_backlog, self._quiet_ticks = True, 0
        self._backlog_until_s = self.clock.steady() + _BACKLOG_PAUSE_S

    def deliver(self, chunk: Chunk) -> None:
        watch = self.roster.watches.get(chunk.device)
        if chunk.count:
            if (watch := watch or self.roster.admit(chunk.device)) is None:
                self.reject("device_limit")
                return
            if len(watch.unfinished) > MOST_UNFINISHED:
                self.reject("session_limit", watch.name)
                return
            self.sessions.take(watch, chunk, in_backlog=self.in_backlog)
            if self.in_backlog and watch.arrivals.timing == "late" and watch.arrivals.rushing:
                self.expect_backlog()
        if chunk.end and watch:
            self.sessions.end(watch, "end")
            watch.has_left = True

    def reject(self, reason: str, device: str | None = None) -> None:
        if not self.counters.rejected[reason]:
            sender = f" from {device!r}" if device else ""
            _log.warning("skipped input%s: %s. More of this kind is only counted.", sender, reason)
        self.counters.rejected[reason] += 1

    def note(self, event: str, device: str, count: int = 1) -> None:
        if watched := self.roster.watches.get(device):
            watched.link_events[event] += count
            watched.faults.note(event, self.clock.steady())

    def link(self, device: str, state: LinkState, detail: str = "") -> None:
        if watched := self.roster.watches.get(device):
            watched.link, watched.link_detail = state, detail

    def position(self, device: str) -> tuple[str, int] | None:
        return self.sessions.position(device, self.roster.watches.get(device))

    async def durable(self) -> None:
        await self.writer.durable()

    async def until(self, condition: Callable[[], object]) -> None:
        """For a condition that only the analysis brings about."""
        while not condition():
            self._context.progress.clear()
            await self._context.progress.wait()

    async def checkpoint(self) -> None:
        """Return once all delivered so far is analysed, and queued with its snapshots or its grade."""
        targets = {session: session.end_index for session in self.sessions.unfinished.values()}
        for session, index in targets.items():
            session.checkpoint_wanted = index
            session.wake()
        for session, index in targets.items():
            await self.until(lambda s=session, i=index: s.log.index >= i or s.end_reason)  # type: ignore[misc]
            if session.end_reason:
                await session.finished.wait()

    async def end_session(self, session_id: str) -> None:
        """Return once it is graded and stored. One that is not open here is left alone."""
        if session := self.sessions.unfinished.get(session_id):
            if not session.end_reason:
                self.sessions.end(self.roster.watches[session.device], "request")
            await session.finished.wait()
            await self.durable()

    async def close(self) -> None:
        """End every session and wait for the grades. If this is cancelled, the next start finishes them."""
        for watch in self.roster.watches.values():
            self.sessions.end(watch, "shutdown")
        self.roster.close()
        await self.durable()
        for session in [] if self._context.workers.compiling else list(self.sessions.unfinished.values()):
            await session.finished.wait()

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Sessions begin before `run` does, so a TaskGroup cannot hold their tasks."""

        def note_end(task: asyncio.Task[None]) -> None:
            self._tasks.discard(task)
            if not task.cancelled() and task.exception():
                self._failed.put_nowait(task)

        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(note_end)
        return task
