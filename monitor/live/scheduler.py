"""Decides what is analysed next, and hands it to the analysis thread in rounds.

A round holds the newest samples of every live device, then a small ration of catching up: backlogs, fast
replays and resumed sessions, read back from the store. Samples thus never queue in memory for analysis, and
none is skipped. Windows are shed only when the live devices alone are more than the computer can do.
"""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import Executor
from statistics import fmean

from drivers.chunk import Chunk
from monitor.live import findings
from monitor.live.clock import Clock
from monitor.live.counters import Counters
from monitor.live.recorder import Recorder
from monitor.live.session import RECENT_S, LiveSession
from monitor.live.track import Job, Track, analyse
from monitor.live.unwritten import WithUnwritten
from monitor.store.archive import StoreError
from monitor.store.chunks import cut, from_blocks, within
from monitor.store.records import Checkpoint, Restart

_log = logging.getLogger(__name__)

_GATHER_S = 0.05  # lets the BiLSTM see several devices' windows at once
# In seconds of signal:
_LIVE_SLICE_S = 5.0
_CATCH_UP_RATION_S = 240.0
_SCOUT_HISTORY_S = 15.0
_SHED_FROM_LAG_S, _SHED_UNTIL_LAG_S = 2.5, 1.0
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
        self.shedding = False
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
        self._lags_s = (0.0, 0.0)

    def wake(self, session: LiveSession) -> None:
        self._waiting[session] = None
        self._has_work.set()

    @property
    def backlog_s(self) -> float:
        """The most signal that any session has yet to analyse."""
        return max(((s.end_index - s.main.index) / s.rate_hz for s in self._waiting), default=0.0)

    async def round_over(self) -> None:
        await self._round_over.wait()

    async def restore(self) -> None:
        """Take up the checkpoints of resumed sessions. Without one, a session is analysed from its start."""
        for session in [session for session in self._waiting if session.saved]:
            saved, session.saved = session.saved, None
            assert saved
            restoring = (session.main.restore, saved.index, saved.data)
            if await asyncio.get_running_loop().run_in_executor(self._executor, *restoring):
                session.logged_index, session.event_blocks = saved.index, saved.event_blocks
            else:
                self._recorder.add(Restart(session.id))

    async def run(self) -> None:
        while True:
            await self._has_work.wait()
            self._has_work.clear()
            jobs = await self._plan()
            if jobs:
                await asyncio.get_running_loop().run_in_executor(
                    self._executor, analyse, [j for _, j in jobs]
                )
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
            is_live = session.end_index in session.alarming and track.index >= session.recent_from
            if is_live and (track.index < session.end_index or not session.scout):
                job = _slice(track, session.recent_after(track.index), _LIVE_SLICE_S, session.end_index)
                job.shed = self.shedding and session.device.timeliness.paced
                jobs.append((session, job))
            if session.scout or not is_live:
                behind.append(session)
        # Under overload, catching up only creeps on.
        ration_s = _LIVE_SLICE_S if self.shedding else _CATCH_UP_RATION_S
        for session in behind:
            if ration_s <= 0:
                break
            if job := await self._catch_up(session, ration_s):
                ration_s -= (
                    1 + sum(chunk.count * max(chunk.channels, 1) for chunk in job.chunks) / session.rate_hz
                )
                jobs.append((session, job))
            self._waiting[session] = self._waiting.pop(session)
        self._add_conclusions(jobs)
        return jobs

    def _judge_load(self) -> None:
        """Overload is a lag that live devices have on average, and that two rounds have not shortened."""
        lags_s = [
            (session.recent[-1].index - session.front.index) / session.rate_hz
            for session in self._waiting
            if session.recent
            and session.device.timeliness.paced
            and session.front.index >= session.recent_from
        ]
        lag_s = fmean(lags_s) if lags_s else 0.0
        if self.shedding:
            self.shedding = lag_s > _SHED_UNTIL_LAG_S
        elif _SHED_FROM_LAG_S < self._lags_s[0] <= self._lags_s[1] <= lag_s:
            self.shedding = True
        self._lags_s = (self._lags_s[1], lag_s)

    def _post_scout(self, session: LiveSession) -> None:
        if session.scout and (
            session.main.index >= session.scout.index or session.scout.index < session.recent_from
        ):
            if session.main.index < session.scout.index:
                session.device.alarms.hold()
            session.scout = None
        if session.scout and session.end_reason and session.scout.index >= session.end_index:
            session.scout = None
        far_behind = session.main.index < session.recent_from and session.end_index in session.alarming
        if far_behind and not (session.scout or session.end_reason) and session.device.timeliness.paced:
            index = max(session.recent_from, session.end_index - round(_SCOUT_HISTORY_S * session.rate_hz))
            session.scout = Track(session.settings, session.opening.first_index, index)
            session.scouted = range(session.scouted.start if session.scouted else index, index + 1)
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
    unsaved = session.logged_index < session.checkpoint_wanted
    return not session.analysed and (
        session.main.index < session.end_index or unsaved or bool(session.end_reason)
    )


def _slice(track: Track, chunks: list[Chunk], longest_s: float, end_index: int) -> Job:
    """A job for the first of the chunks, which are all that there is before `end_index`."""
    taken: list[Chunk] = []
    for chunk in chunks:
        room = max(round(longest_s * chunk.rate_hz), 1)
        if chunk.count > room:
            return Job(track, [*taken, cut(chunk, chunk.index, chunk.index + room)], chunk.index + room)
        taken.append(chunk)
        if (longest_s := longest_s - chunk.count / chunk.rate_hz) <= 0 and chunk is not chunks[-1]:
            return Job(track, taken, chunk.end_index)
    return Job(track, taken, end_index)
