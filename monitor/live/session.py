"""An unfinished session: its record, and the task that analyses all its samples for its result."""

import asyncio
import logging
import math
from collections.abc import Callable
from dataclasses import replace

from drivers.chunk import Chunk
from monitor.analysis.settings import AnalysisSettings
from monitor.live.analysis import Analysis
from monitor.live.context import Context
from monitor.live.jobs import Job, Outcome, Start
from monitor.live.ring import RECENT_S, Ring
from monitor.live.session_analysis import SessionAnalysis
from monitor.live.session_log import SessionLog
from monitor.live.shard import Lane, Shard
from monitor.model.events import AlarmChange, Notice
from monitor.model.sessions import SessionRecord
from monitor.store.records import Checkpoint, EventBlock

_log = logging.getLogger(__name__)

NEAR_S = 20.0  # from further behind, a new analysis brings the alarms back sooner than waiting does
_LIVE_SLICE_S = 5.0  # of signal, in one round
LONGEST_WAIT_S = 1.0  # for the rest of a second
_CHECKPOINT_SIGNAL_S = 3600.0
# A snapshot is as large as ten minutes of samples, so with many devices they are taken less often.
_CHECKPOINT_EVERY_S = 60.0
_CHECKPOINTS_A_SECOND = 2.0
FAILURES_DESCRIBED = 3
_MOST_WORKERS_LOST = 3  # at its jobs; then it is left unanalysed, for the sake of the others

# Takes the session, its analysis, a job's outcome, and the alarm conditions that ended in that.
OnOutcome = Callable[["LiveSession", Analysis, Outcome, list[AlarmChange]], None]


class LiveSession:
    """It reads its newest samples from its watch's `ring`, and older ones from the store."""

    def __init__(
        self, record: SessionRecord, context: Context, ring: Ring, on_outcome: OnOutcome, *, recovered: bool
    ) -> None:
        self.id, self.device, self.rate_hz, self.opening = record.id, record.device, record.rate_hz, record
        self.settings = AnalysisSettings.model_validate_json(record.settings)
        self.started_at_s, self.last_data_at_s = record.started_at_s, record.last_data_at_s
        self.end_index, self.samples_lost = record.end_index, record.samples_lost
        self.timeline, self.learned, self.end_reason = record.timeline, record.learned, record.end_reason
        # It has not been heard since the restart.
        self.awaits_device = recovered and not context.policy.misses_nothing
        self.analysed = False  # to its end; only the grade is still to come
        self.finished = asyncio.Event()
        self.log = SessionLog(record, context.queue)
        self.checkpoint_wanted = record.first_index  # one is needed at or past this index
        self.counted_index = record.end_index  # the watch has counted the beats and windows before it
        self._context, self._ring, self._on_outcome = context, ring, on_outcome
        self._news = asyncio.Event()
        self._failures = self._workers_lost = 0
        self._checkpoint_at_s = context.clock.steady()
        self.analysis = None if recovered else self._new_analysis(record.first_index)  # None until resumed

    @property
    def is_following(self) -> bool:
        """Whether its analysis can run, and is close enough to its newest samples to follow them directly."""
        analysis = self.analysis
        if analysis is None or not analysis.shard.is_ready:
            return False
        return self._is_near(analysis)

    def record(self) -> SessionRecord:
        return replace(
            self.opening,
            end_index=self.end_index,
            started_at_s=self.started_at_s,
            samples_lost=self.samples_lost,
            last_data_at_s=self.last_data_at_s,
            end_reason=self.end_reason,
            timeline=self.timeline,
            learned=self.learned,
        )

    def save(self) -> None:
        """Its samples go first, so that the record is never ahead of them."""
        self._context.queue.seal(self.id)
        self._context.queue.add(self.record())

    def seconds_at(self, index: int) -> float:
        return self.opening.seconds_at(index)

    def index_at(self, time_s: float) -> int:
        return self.opening.first_index + math.ceil(time_s * self.rate_hz - 1e-6)

    def open_events(self) -> EventBlock | None:
        return self.log.block(self.analysis.index) if self.analysis and not self.analysed else None

    def wake(self) -> None:
        """Whenever there may be more to do."""
        if not self._awaits_more():
            self._news.set()

    def release(self) -> None:
        if self.analysis:
            self.analysis.close()

    async def analyse(self) -> None:
        """To the session's end."""
        while not self.analysed:
            if (analysis := self.analysis) is None:
                self._resume(await self._context.catch_up.checkpoint(self.id))
            elif analysis.index < self.end_index and not self._awaits_more():
                await (self._follow(analysis) if self._is_near(analysis) else self._catch_up(analysis))
            elif self.end_reason or self.log.index < self.checkpoint_wanted:
                job = analysis.job([], analysis.index, self.timeline)
                job.end_reason = self.end_reason
                await self._run(analysis, job, "history" if self.end_reason else "live")
            else:
                self._news.clear()
                await self._news.wait()
        self.release()

    async def submit(self, shard: Shard, job: Job, lane: Lane, lag_s: float | None = None) -> Outcome | None:
        """Run a job on this session's samples. None if the worker is lost."""
        if self._workers_lost >= _MOST_WORKERS_LOST:
            return Outcome(error="it has ended its worker several times: end the session to try again")
        outcome = await shard.run(job, lane, lag_s)
        self._workers_lost += outcome is None and shard.fatal_key == job.key
        return outcome

    def _resume(self, checkpoint: Checkpoint | None) -> None:
        """Without a checkpoint that can be used, the analysis begins again."""
        self.analysis = self._new_analysis(self.opening.first_index)
        if checkpoint and checkpoint.index <= self.end_index and self.analysis.resume(checkpoint):
            self.log.go_back_to(checkpoint)
        else:
            self.log.begin_again()
        self._context.progress.set()

    def _awaits_more(self) -> bool:
        """A steady stream's samples wait for the rest of their second, which halves the jobs."""
        ring, analysis = self._ring, self.analysis
        is_steady = ring.paced and ring.timing == "live"
        if not (analysis and is_steady) or analysis.seconds_until(self.end_index):
            return False
        is_wanted = self.end_reason or self.log.index < self.checkpoint_wanted
        return not is_wanted and self._context.clock.steady() - ring.waiting_since_s <= LONGEST_WAIT_S

    def _is_near(self, analysis: SessionAnalysis) -> bool:
        behind_s = (self.end_index - analysis.index) / self.rate_hz
        if behind_s and not (self._ring.holds(analysis.position_s) and behind_s <= 2 * RECENT_S):
            return False
        return analysis.has_joined or behind_s + self._context.clock.behind() <= NEAR_S

    async def _follow(self, analysis: SessionAnalysis) -> None:
        ring, context, lag_s = self._ring, self._context, None
        chunks = ring.chunks_of(self.opening, analysis.index)
        if not analysis.has_joined:
            job = self._job(analysis, chunks, self.end_index, NEAR_S)
            analysis.has_joined = context.clock.behind() < _LIVE_SLICE_S
            await self._run(analysis, job, "joining")
            return
        if ring.paced and not self.end_reason and context.policy.may_shed():
            # Messages that a lossy link held back come all at once. That is no lag of the analysis.
            waited_s = (
                context.clock.steady() + context.clock.behind() - ring.arrived_s(analysis.position_s + 1)
            )
            lag_s = max(min(analysis.seconds_until(chunks[-1].index), waited_s), 0.0)
        await self._run(analysis, self._job(analysis, chunks, self.end_index, _LIVE_SLICE_S), "live", lag_s)

    async def _catch_up(self, behind: SessionAnalysis) -> None:
        ring, context, opening = self._ring, self._context, self.opening
        behind.has_joined = False
        if ring.holds(behind.position_s):
            chunks, end_index = ring.chunks_of(opening, behind.index), self.end_index
        else:
            held_from = opening.first_index + round((ring.first_s - opening.watch_from_s) * self.rate_hz)
            wanted = (opening, behind.index, min(max(held_from, behind.index + 1), self.end_index))
            chunks, end_index = await context.catch_up.samples(*wanted, context.count_sessions())
        at_hand, channels = range(behind.index, min(end_index, self.end_index)), max(opening.channels, 1)
        while (analysis := self.analysis) and analysis.index in at_hand:
            job = self._job(analysis, chunks, at_hand.stop, analysis.shard.history_s / channels)
            await self._run(analysis, job, "history")

    def _job(self, analysis: SessionAnalysis, chunks: list[Chunk], end_index: int, longest_s: float) -> Job:
        end_index = min(analysis.index + max(round(longest_s * self.rate_hz), 1), end_index)
        if analysis.index < self.counted_index:
            end_index = min(end_index, self.counted_index)
        return analysis.job(chunks, end_index, self.timeline)

    def _wants_snapshot(self, shard: Shard, index: int) -> bool:
        if self.log.index < self.checkpoint_wanted <= index:
            return True
        every_s = max(_CHECKPOINT_EVERY_S, self._context.count_sessions() / _CHECKPOINTS_A_SECOND)
        is_due = self._context.clock.steady() - self._checkpoint_at_s >= every_s
        is_due = is_due or index - self.log.index >= _CHECKPOINT_SIGNAL_S * self.rate_hz
        return is_due and shard.allows_snapshot()

    async def _run(self, analysis: SessionAnalysis, job: Job, lane: Lane, lag_s: float | None = None) -> None:
        job.wants_snapshot = not job.end_reason and self._wants_snapshot(analysis.shard, job.end_index)
        outcome = await self.submit(analysis.shard, job, lane, lag_s)
        if outcome is None:
            # It goes back to its checkpoint, so the result is that of an undisturbed run.
            analysis.close()
            self.analysis = None
        elif outcome.refused:
            analysis.close()
            self._resume(None)
        else:
            self._take(analysis, job, outcome)

    def _take(self, analysis: SessionAnalysis, job: Job, outcome: Outcome) -> None:
        try:
            self.log.events.add(outcome.events)
        except Exception as error:  # events that make no sense are that one analysis failing
            outcome = Outcome(error=repr(error))
        analysis.index = job.end_index
        ended = analysis.take(outcome.events, self.opening.watch_time_at(job.end_index))
        self.analysed = bool(job.end_reason)
        self._on_outcome(self, analysis, outcome, ended)
        if outcome.error:
            analysis = self._start_afresh(analysis, outcome.error)
        if job.end_reason or job.wants_snapshot:
            self._checkpoint_at_s = self._context.clock.steady()
            # After a failure it has no snapshot, and a restart then analyses the whole session again.
            self.log.store(job.end_index, None if self.analysed else analysis.checkpoint(outcome.snapshot))
        self._context.progress.set()

    def _start_afresh(self, failed: SessionAnalysis, error: str) -> SessionAnalysis:
        """The samples are safe in the store. A new analyzer goes on after those that failed."""
        time_s = self.seconds_at(failed.index)
        self._failures += 1
        if self._failures <= FAILURES_DESCRIBED:
            message = "%s: the analysis of session %s failed at %.0f s, and starts afresh\n%s"
            _log.error(message, self.device, self.id, time_s, error.rstrip())
        self.log.events.add(replace(alarm, end_s=time_s) for alarm in failed.lasting.values())
        if self._failures <= FAILURES_DESCRIBED or self._failures % 1000 == 0:
            cure = f"`patchwatch sessions reanalyze {self.id}` tries again"
            self.log.events.add(
                [Notice(f"the analysis failed before {time_s:.0f} s and left some out: {cure}")]
            )
        failed.close()
        self.analysis = self._new_analysis(failed.index, failed.shard)
        return self.analysis

    def _new_analysis(self, index: int, shard: Shard | None = None) -> SessionAnalysis:
        learned = self.opening.inherited if index == self.opening.first_index else self.learned
        start = Start(self.settings, self.seconds_at(index), learned)
        return SessionAnalysis(self.opening, shard or self._context.workers.assign(), start, index)
