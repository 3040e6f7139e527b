"""Decides what is analysed next, and hands it to the analysis thread in rounds.

A round holds the newest samples of every live device, then a small ration of catching up: backlogs, fast
replays and resumed sessions, read back from the store. Samples thus never queue in memory for analysis, and
none is skipped. Windows are shed only when the live devices alone are more than the computer can do.
"""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from concurrent.futures import Executor
from statistics import fmean

import numpy as np

from drivers.chunk import Chunk
from monitor.live import findings
from monitor.live.clock import Clock
from monitor.live.counters import Counters
from monitor.live.overload import Overload
from monitor.live.recorder import Recorder
from monitor.live.session import RECENT_S, LiveSession
from monitor.live.track import Job, Track, analyse
from monitor.live.unwritten import WithUnwritten
from monitor.store.archive import StoreError
from monitor.store.chunks import from_blocks, within
from monitor.store.records import Checkpoint, Restart

_log = logging.getLogger(__name__)

_STUCK_AFTER_S = 20.0
_GATHER_S = 0.05  # lets the BiLSTM see several devices' windows at once
# In seconds of signal:
_LIVE_SLICE_S = 5.0
_CATCH_UP_RATION_S = 240.0
_SCOUT_HISTORY_S = 15.0
_CHECKPOINT_SIGNAL_S = 3600.0
# A snapshot is as large as ten minutes of samples, so with many devices they are taken less often.
_CHECKPOINT_EVERY_S = 60.0
_CHECKPOINTS_A_SECOND = 2.0
_CHECKPOINTS_A_ROUND = 2
_ENDINGS_A_ROUND = 25


class Scheduler:
    def __init__(
        self,
        recorder: Recorder,
        archive: WithUnwritten,
        sessions: dict[str, LiveSession],
        counters: Counters,
        clock: Clock,
        executor: Executor,
        on_analysed: Callable[[LiveSession], None],
    ) -> None:
        self.overload = Overload()
        self.may_shed = True
        self._recorder = recorder
        self._archive = archive
        self._sessions = sessions
        self._counters = counters
        self._clock = clock
        self._executor = executor
        self._on_analysed = on_analysed
        self._waiting: dict[LiveSession, None] = {}  # in the order of their turns
        self._has_work = asyncio.Event()
        self._round_over = asyncio.Event()
        self._round_began_s = math.inf

    def wake(self, session: LiveSession) -> None:
        self._waiting[session] = None
        self._has_work.set()

    @property
    def backlog_s(self) -> float:
        """The most signal that any session has yet to analyse."""
        return max(((s.end_index - s.main.index) / s.rate_hz for s in self._waiting), default=0.0)

    @property
    def is_stuck(self) -> bool:
        return time.monotonic() - self._round_began_s > _STUCK_AFTER_S

    async def round_over(self) -> None:
        await self._round_over.wait()

    async def restore(self) -> None:
        """Take up the checkpoints of resumed sessions. Without one, a session is analysed from its start."""
        loop = asyncio.get_running_loop()
        while resumed := [(session, session.saved) for session in self._waiting if session.saved]:
            for session, saved in resumed:
                if await loop.run_in_executor(self._executor, session.main.restore, saved.index, saved.data):
                    session.logged_index, session.event_blocks = saved.index, saved.event_blocks
                else:
                    self._recorder.add(Restart(session.id))
                session.saved = None

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            await self._has_work.wait()
            self._has_work.clear()
            await self.restore()
            if jobs := await self._plan():
                self._round_began_s = time.monotonic()
                await loop.run_in_executor(self._executor, analyse, [job for _, job in jobs])
                self._round_began_s = math.inf
            now_s = self._clock.steady()
            for session, job in jobs:
                self._take(session, job, now_s)
            self._waiting = {session: None for session in self._waiting if _has_work(session)}
            if self._waiting:
                self._has_work.set()
            finished, self._round_over = self._round_over, asyncio.Event()
            finished.set()
            if not any(s.end_index - job.end_index > _LIVE_SLICE_S * s.rate_hz for s, job in jobs):
                await asyncio.sleep(_GATHER_S)

    async def _plan(self) -> list[tuple[LiveSession, Job]]:
        self._judge_load()
        jobs: list[tuple[LiveSession, Job]] = []
        behind: list[LiveSession] = []
        for session in self._waiting:
            self._post_scout(session)
            track = session.front
            is_live = session.end_index in session.alarming and session.is_near(track)
            if is_live and (track.index < session.end_index or not session.scout):
                live = _slice(track, session.recent_after(track.index), _LIVE_SLICE_S, session.end_index)
                live.shed = self.overload.shedding and session.device.timeliness.paced
                jobs.append((session, live))
            if session.scout or not is_live:
                behind.append(session)
        # Under overload, catching up only creeps on.
        ration_s = _LIVE_SLICE_S if self.overload.shedding else _CATCH_UP_RATION_S
        for session in behind:
            if ration_s <= 0:
                break
            if job := await self._catch_up(session, ration_s):
                ration_s -= 1 + (job.end_index - job.track.index) / session.rate_hz * max(
                    session.opening.channels, 1
                )
                jobs.append((session, job))
            self._waiting[session] = self._waiting.pop(session)
        self._add_conclusions(jobs)
        return jobs

    def _judge_load(self) -> None:
        lags_s = [
            (session.recent[-1].index - session.front.index) / session.rate_hz
            for session in self._waiting
            if session.recent and session.device.timeliness.paced and session.is_near(session.front)
        ]
        self.overload.update(fmean(lags_s) if lags_s else 0.0, self._clock.steady(), may_shed=self.may_shed)

    def _post_scout(self, session: LiveSession) -> None:
        if scout := session.scout:
            if session.main.index >= scout.index:
                session.scout = None
                session.front_reached(session.main.index)  # it may have passed the scout, not only met it
            elif not session.is_near(scout) or (session.end_reason and scout.index >= session.end_index):
                session.scout = None
                session.device.alarms.hold()
        needed = not session.is_near(session.main) and session.end_index in session.alarming
        if needed and not (session.scout or session.end_reason) and session.device.timeliness.paced:
            index = max(session.recent_from, session.end_index - round(_SCOUT_HISTORY_S * session.rate_hz))
            session.scout = Track(session.settings, session.opening.first_index, index)
            unfinished = session.main.index < session.scouted.stop - 1
            session.scouted = range(session.scouted.start if unfinished else index, index + 1)
            session.device.alarms.hold()

    async def _catch_up(self, session: LiveSession, ration_s: float) -> Job | None:
        track, end_index = session.main, session.end_index
        if track.index >= session.recent_from:
            return _slice(track, session.recent_after(track.index), ration_s, end_index)
        record, wanted = session.record(), 1 + int(ration_s / RECENT_S)
        try:
            blocks = await self._archive.sample_blocks(session.id, track.index, end_index, wanted)
        except StoreError:
            return None  # the recorder says why; a scout watches the device meanwhile
        chunks: list[Chunk] = []
        for block in blocks:
            end_index = min(block.end_index, record.end_index)
            try:
                chunks += within(from_blocks(record, [block]), track.index, end_index)
            except StoreError as error:
                _log.error(
                    "session %s has a gap at %.0f s: %s", session.id, record.seconds_at(end_index), error
                )
            if chunks and end_index - chunks[0].index >= ration_s * session.rate_hz:
                break
        return _slice(track, chunks, ration_s, end_index)

    def _add_conclusions(self, jobs: list[tuple[LiveSession, Job]]) -> None:
        """Both cost milliseconds, and fall due for many sessions at once, so each round takes a few."""
        every_s = max(_CHECKPOINT_EVERY_S, len(self._sessions) / _CHECKPOINTS_A_SECOND)
        now_s, checkpoints, endings = self._clock.steady(), 0, 0
        for session, job in jobs:
            if job.track is not session.main:
                continue
            if session.end_reason and job.end_index >= session.end_index:
                endings += 1
                job.end_reason = session.end_reason if endings <= _ENDINGS_A_ROUND else None
            elif session.logged_index < session.checkpoint_wanted <= job.end_index:
                job.wants_snapshot = True
            elif checkpoints < _CHECKPOINTS_A_ROUND and (
                now_s - session.checkpoint_at_s >= every_s
                or job.end_index - session.logged_index >= _CHECKPOINT_SIGNAL_S * session.rate_hz
            ):
                job.wants_snapshot, checkpoints = True, checkpoints + 1

    def _take(self, session: LiveSession, job: Job, now_s: float) -> None:
        try:
            findings.apply(session, job, self._counters, now_s)
        except Exception as error:  # events that make no sense are that one analysis failing
            job.events, job.snapshot, job.error = [], None, error
            findings.apply(session, job, self._counters, now_s)
        if job.end_reason:
            self._recorder.add(session.close_log())
            session.analysed, session.scout = True, None
            self._on_analysed(session)
        elif job.wants_snapshot:
            # Its samples go first, so that no checkpoint is ever ahead of them. After a failure it has no
            # snapshot, and a restart then analyses the whole session again.
            self._recorder.seal(session.id)
            self._recorder.add(session.close_log())
            data = session.main.checkpoint(job.snapshot or b"")
            self._recorder.add(Checkpoint(session.id, job.end_index, session.event_blocks, data))
            session.checkpoint_at_s = now_s


def _has_work(session: LiveSession) -> bool:
    behind = session.main.index < session.end_index or session.logged_index < session.checkpoint_wanted
    return not session.analysed and (behind or bool(session.end_reason or session.scout))


def _slice(track: Track, chunks: list[Chunk], longest_s: float, end_index: int) -> Job:
    """A job for the start of the chunks, which are all that there is before `end_index`."""
    if not chunks:
        return Job(track, [], end_index)
    limit = min(track.index + max(round(longest_s * chunks[0].rate_hz), 1), end_index)
    taken = list(within(chunks, track.index, limit))
    if not taken or taken[-1].end_index < limit:
        # A gap takes time to analyse too, so it is crossed in steps, each marked by one missing sample.
        like = chunks[0]
        missing = np.full((like.channels, 1), np.nan)
        taken.append(Chunk(samples=missing, rate_hz=like.rate_hz, unit=like.unit, index=limit - 1))
    return Job(track, taken, limit)
