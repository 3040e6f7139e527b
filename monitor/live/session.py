"""An unfinished session: its record, its newest samples, and the analysis that works through them.

The *full* pass analyses every sample in order, and gives the result. When it is far behind a live device, or
has no compiled worker, a *preview* pass over the newest samples gives the numbers and alarms meanwhile. Each
is a task. The *front* is whichever of the two has the newer signal.
"""

import asyncio
import logging
import math
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field, replace
from typing import Any

from drivers.chunk import Chunk
from monitor.analysis.settings import AnalysisSettings
from monitor.clock import Clock
from monitor.live.analysis_pass import LONGEST_RULE_S, AnalysisPass
from monitor.live.catch_up import CatchUp
from monitor.live.jobs import Job, Outcome, Start
from monitor.live.recent_samples import RecentSamples
from monitor.live.session_log import SessionLog
from monitor.live.shard import Lane, Shard
from monitor.live.workers import Workers
from monitor.model.events import AlarmChange, Notice
from monitor.model.sessions import SessionRecord
from monitor.store.records import Checkpoint, EventBlock
from monitor.store.write_queue import WriteQueue

_log = logging.getLogger(__name__)

_LIVE_SLICE_S = 5.0  # of signal, in one round
_NEAR_S = 20.0  # from further behind, a preview brings the alarms back sooner
_LONGEST_WAIT_S = 1.0  # for the rest of a second
_CHECKPOINT_SIGNAL_S = 3600.0
# A snapshot is as large as ten minutes of samples, so with many devices they are taken less often.
_CHECKPOINT_EVERY_S = 60.0
_CHECKPOINTS_A_SECOND = 2.0
_FAILURES_DESCRIBED = 3
_MOST_WORKERS_LOST = 3  # at its jobs; then it is left unanalysed, for the sake of the others


@dataclass(slots=True)
class Context:
    """What the sessions of one pipeline share."""

    clock: Clock
    queue: WriteQueue
    workers: Workers
    catch_up: CatchUp
    sessions: dict[str, "LiveSession"]
    spawn: Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]]
    on_outcome: Callable[["LiveSession", AnalysisPass, Outcome, list[AlarmChange]], None]
    progress: asyncio.Event = field(default_factory=asyncio.Event)  # of any analysis
    may_shed: bool = True


class LiveSession:
    def __init__(self, record: SessionRecord, context: Context, *, recovered: bool) -> None:
        clock = context.clock
        self.id, self.device, self.rate_hz, self.opening = record.id, record.device, record.rate_hz, record
        self.settings = AnalysisSettings.model_validate_json(record.settings)
        self.started_at_s, self.last_data_at_s = record.started_at_s, record.last_data_at_s
        self.samples_lost, self.end_reason = record.samples_lost, record.end_reason
        self.timeline, self.learned = record.timeline, record.learned
        age_s = max(clock.wall() - record.last_data_at_s, 0.0)
        self.recent = RecentSamples(record.end_index, record.rate_hz, clock.steady() - age_s)
        self.awaits_device = recovered  # it has not been heard since the restart
        self.analysed = False  # to its end; only the grade is still to come
        self.finished = asyncio.Event()
        self.is_failing = False
        self.log = SessionLog(record, context.queue)
        self.checkpoint_wanted = record.first_index  # one is needed at or past this index
        self.counted_index = record.end_index  # the device has counted the beats and windows before it
        self._context = context
        self._news = asyncio.Event()
        self._failures = self._workers_lost = 0
        self._checkpoint_at_s = clock.steady()
        self.full = None if recovered else self._new_pass(record.first_index)  # None until it is resumed
        self.preview: AnalysisPass | None = None
        self._previewing: asyncio.Task[None] | None = None

    @property
    def end_index(self) -> int:
        return self.recent.end_index

    @property
    def front(self) -> AnalysisPass | None:
        return self.preview if self.preview and self.preview.is_running else self.full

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
        return self.log.block(self.full.index) if self.full and not self.analysed else None

    def wake(self) -> None:
        """Whenever there may be more to do."""
        self._news.set()
        recent, full, context = self.recent, self.full, self._context
        if self.preview or self.end_reason or (full and full.shard.is_ready and self._is_near(full)):
            return
        needed_s = LONGEST_RULE_S - context.clock.behind()  # the rest is still to be read
        if recent.paced and needed_s > 0 and (shard := context.workers.assign_preview()):
            index = max(recent.first_index, self.end_index - round(needed_s * self.rate_hz))
            self.preview, self._previewing = (
                self._new_pass(index, shard, is_preview=True),
                context.spawn(self._run_preview()),
            )

    def wake_for_samples(self) -> None:
        if not self._awaits_more():
            self.wake()

    def wake_if_left_waiting(self, now_s: float) -> None:
        if now_s - self.recent.waiting_since_s > _LONGEST_WAIT_S:
            self.wake()

    def release(self) -> None:
        self._end_preview()
        if self.full:
            self.full.close()

    async def analyse(self) -> None:
        """The full pass, to the session's end."""
        while not self.analysed:
            if (full := self.full) is None:
                self._resume(await self._context.catch_up.checkpoint(self.id))
            elif full.index < self.end_index and not self._awaits_more():
                await (self._follow(full) if self._is_near(full) else self._catch_up(full))
            elif self.end_reason or self.log.index < self.checkpoint_wanted:
                job = full.job([], full.index, self.timeline)
                job.end_reason = self.end_reason
                await self._run(full, job, "history" if self.end_reason else "live")
            else:
                self._news.clear()
                await self._news.wait()
        self.release()

    async def _run_preview(self) -> None:
        while (preview := self.preview) and self.recent.holds(preview.index):
            if preview.index < self.end_index:
                await self._follow(preview)
            else:
                self._news.clear()
                await self._news.wait()
        self._end_preview()
        self.wake()

    def _end_preview(self) -> None:
        if self.preview and self._previewing:
            self.preview.close()
            self._previewing.cancel()
        self.preview = None

    def _resume(self, checkpoint: Checkpoint | None) -> None:
        """Without a checkpoint that can be used, the analysis begins again."""
        self.full = self._new_pass(self.opening.first_index)
        if checkpoint and checkpoint.index <= self.end_index and self.full.resume(checkpoint):
            self.log.go_back_to(checkpoint)
        else:
            self.log.begin_again()
        self._context.progress.set()

    def _awaits_more(self) -> bool:
        """A steady stream's samples wait for the rest of their second, which halves the jobs."""
        recent, full = self.recent, self.full
        is_steady = recent.paced and recent.timing == "live"
        if not (full and is_steady) or full.seconds_until(recent.end_index):
            return False
        is_wanted = self.end_reason or self.log.index < self.checkpoint_wanted
        return not is_wanted and self._context.clock.steady() - recent.waiting_since_s <= _LONGEST_WAIT_S

    def _is_near(self, analysis: AnalysisPass) -> bool:
        """Whether it is quicker to wait for it than to preview."""
        if not self.recent.holds(analysis.index):
            return False
        behind_s = (self.end_index - analysis.index) / self.rate_hz
        return analysis.has_joined or behind_s + self._context.clock.behind() <= _NEAR_S

    async def _follow(self, analysis: AnalysisPass) -> None:
        recent, chunks, lag_s = self.recent, self.recent.after(analysis.index), None
        if not analysis.has_joined:
            job = self._job(analysis, chunks, recent.end_index, _NEAR_S)
            analysis.has_joined = self._context.clock.behind() < _LIVE_SLICE_S
            await self._run(analysis, job, "joining")
            return
        if analysis is self.front and recent.paced and self._context.may_shed:
            lag_s = analysis.seconds_until(chunks[-1].index)
        await self._run(analysis, self._job(analysis, chunks, recent.end_index, _LIVE_SLICE_S), "live", lag_s)

    async def _catch_up(self, full: AnalysisPass) -> None:
        recent, context = self.recent, self._context
        full.has_joined = False
        if full.index < recent.first_index:
            wanted = (self.opening, full.index, recent.first_index, len(context.sessions))
            chunks, end_index = await context.catch_up.samples(*wanted)
        else:
            chunks, end_index = recent.after(full.index), recent.end_index
        at_hand, channels = range(full.index, min(end_index, recent.end_index)), max(self.opening.channels, 1)
        while (analysis := self.full) and analysis.index in at_hand:
            job = self._job(analysis, chunks, at_hand.stop, analysis.shard.history_s / channels)
            await self._run(analysis, job, "history")

    def _job(self, analysis: AnalysisPass, chunks: list[Chunk], end_index: int, longest_s: float) -> Job:
        end_index = min(analysis.index + max(round(longest_s * self.rate_hz), 1), end_index)
        if analysis is self.full and analysis.index < self.counted_index:
            end_index = min(end_index, self.counted_index)
        return analysis.job(chunks, end_index, self.timeline)

    def _wants_snapshot(self, shard: Shard, index: int) -> bool:
        if self.log.index < self.checkpoint_wanted <= index:
            return True
        every_s = max(_CHECKPOINT_EVERY_S, len(self._context.sessions) / _CHECKPOINTS_A_SECOND)
        is_due = self._context.clock.steady() - self._checkpoint_at_s >= every_s
        is_due = is_due or index - self.log.index >= _CHECKPOINT_SIGNAL_S * self.rate_hz
        return is_due and shard.allows_snapshot()

    async def _run(self, analysis: AnalysisPass, job: Job, lane: Lane, lag_s: float | None = None) -> None:
        shard, is_full = analysis.shard, analysis is self.full
        job.wants_snapshot = is_full and not job.end_reason and self._wants_snapshot(shard, job.end_index)
        outcome: Outcome | None
        if self._workers_lost < _MOST_WORKERS_LOST:
            outcome = await shard.run(job, lane, lag_s)
        else:
            outcome = Outcome(error="it has ended its worker several times: end the session to try again")
        if outcome is None:
            # The full pass goes back to its checkpoint, so the result is that of an undisturbed run.
            self._workers_lost += shard.fatal_key == job.key
            self._replace(analysis, None)
        elif outcome.refused:
            analysis.close()
            self._resume(None)
        else:
            self._take(analysis, job, outcome)

    def _take(self, analysis: AnalysisPass, job: Job, outcome: Outcome) -> None:
        is_full = analysis is self.full
        try:
            self.log.events.add(outcome.events if is_full else ())
        except Exception as error:  # events that make no sense are that one analysis failing
            outcome = Outcome(error=repr(error))
        analysis.index, ended = job.end_index, analysis.take(outcome.events)
        if is_full and self.preview and analysis.index >= self.preview.index:
            self._end_preview()
        if is_front := analysis is self.front:
            self.learned = outcome.learned.after(self.learned)
        if outcome.error:
            self.is_failing |= is_front
            self._start_afresh(analysis, outcome.error)
        elif is_front and analysis.second and (self._failures < 2 or analysis.has_settled):
            self.is_failing = False  # one failure costs seconds; repeated ones leave a wearer unwatched
        if (job.end_reason or job.wants_snapshot) and self.full:
            self._checkpoint_at_s, self.analysed = self._context.clock.steady(), bool(job.end_reason)
            # After a failure it has no snapshot, and a restart then analyses the whole session again.
            self.log.store(job.end_index, None if self.analysed else self.full.checkpoint(outcome.snapshot))
        self._context.on_outcome(self, analysis, outcome, ended)
        if is_front and not self.is_failing:
            self.recent.analysed_through(analysis.index)
        self._context.progress.set()

    def _start_afresh(self, failed: AnalysisPass, error: str) -> None:
        """The samples are safe in the store. A new analyzer goes on after those that failed."""
        time_s = self.seconds_at(failed.index)
        self._failures += 1
        if self._failures <= _FAILURES_DESCRIBED:
            message = "%s: the analysis of session %s failed at %.0f s, and starts afresh\n%s"
            _log.error(message, self.device, self.id, time_s, error.rstrip())
        if failed is self.full:
            self.log.events.add(replace(alarm, end_s=time_s) for alarm in failed.lasting.values())
            if self._failures <= _FAILURES_DESCRIBED or self._failures % 1000 == 0:
                cure = f"`patchwatch sessions reanalyze {self.id}` tries again"
                notice = Notice(f"the analysis failed before {time_s:.0f} s and left some out: {cure}")
                self.log.events.add([notice])
        self._replace(failed, self._new_pass(failed.index, failed.shard, is_preview=failed is self.preview))

    def _replace(self, old: AnalysisPass, new: AnalysisPass | None) -> None:
        old.close()
        self.full, self.preview = (new, self.preview) if old is self.full else (self.full, new)

    def _new_pass(self, index: int, shard: Shard | None = None, *, is_preview: bool = False) -> AnalysisPass:
        learned = self.opening.inherited if index == self.opening.first_index else self.learned
        alarms_only = is_preview and not (shard and shard.is_ready)
        start = Start(self.settings, self.seconds_at(index), learned, alarms_only=alarms_only)
        return AnalysisPass(self.opening, shard or self._context.workers.assign(), start, index)
