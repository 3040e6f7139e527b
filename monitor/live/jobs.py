"""What an analysis worker is asked to do, and the doing of it. A round's jobs travel as one message."""

import traceback
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import TYPE_CHECKING, Any

from drivers.chunk import Chunk
from monitor.analysis.settings import AnalysisSettings
from monitor.model.events import Event
from monitor.model.learned import NOTHING_LEARNED, Learned
from monitor.model.wearers import TimelineEntry

if TYPE_CHECKING:
    from monitor.analysis.stream.analyzer import Analyzer

_TIMES = ("time_s", "start_s", "end_s", "detected_s")


@dataclass(frozen=True, slots=True)
class Start:
    settings: AnalysisSettings
    origin_s: float  # the session's time at the analyzer's first sample
    learned: Learned
    snapshot: bytes | None = None
    alarms_only: bool = False  # no beats or windows, so that it can run before their kernels are compiled


@dataclass(eq=False)
class Job:
    key: int  # names the analyzer
    start: Start | None  # with its first job
    timeline: tuple[TimelineEntry, ...]  # if it has grown
    chunks: list[Chunk]
    end_index: int
    signal_s: float  # summed over channels
    shed: bool = False
    end_reason: str | None = None  # set to finish the session after these chunks
    wants_snapshot: bool = False


@dataclass(eq=False)
class Outcome:
    events: list[Event] = field(default_factory=list)  # in the session's time
    learned: Learned = NOTHING_LEARNED
    snapshot: bytes = b""
    error: str = ""  # a traceback; the analyzer is gone
    refused: bool = False  # its snapshot is damaged, or was made by other code


class JobRunner:
    """Holds a worker's analyzers. `on_progress` is told the key of each job as its turn comes, then 0."""

    def __init__(self, on_progress: Callable[[int], None] = lambda key: None) -> None:
        # Only a worker imports the core, which takes a second and much memory.
        from monitor.analysis.stream import analyzer

        self._core = analyzer
        self._on_progress = on_progress
        self._analyzers: dict[int, tuple[Analyzer, float]] = {}

    @property
    def analyzers(self) -> int:
        return len(self._analyzers)

    def run(self, jobs: Sequence[Job], abandoned: Sequence[int]) -> list[Outcome]:
        for key in abandoned:
            self._analyzers.pop(key, None)
        outcomes = [Outcome() for _ in jobs]
        for job, outcome in zip(jobs, outcomes, strict=True):
            self._attempt(self._prepare, job, outcome)
        for outcome, found in self._feed(jobs, outcomes):
            if isinstance(found, Exception):
                outcome.error = outcome.error or "".join(traceback.format_exception(found))
            elif not outcome.error:
                outcome.events += found
        for job, outcome in zip(jobs, outcomes, strict=True):
            self._attempt(self._conclude, job, outcome)
            if outcome.error or job.end_reason:
                self._analyzers.pop(job.key, None)
        self._on_progress(0)
        return outcomes

    def _attempt(self, step: Callable[[Job, Outcome], None], job: Job, outcome: Outcome) -> None:
        self._on_progress(job.key)
        try:
            step(job, outcome)
        except Exception:
            outcome.error = outcome.error or traceback.format_exc()

    def _prepare(self, job: Job, outcome: Outcome) -> None:
        if start := job.start:
            if start.snapshot is None:
                analyzer = self._core.Analyzer(start.settings)
                self._core.inherit(analyzer, start.learned)
                if start.alarms_only:
                    self._core.keep_to_alarms(analyzer)
            elif restored := self._core.Analyzer.restore(start.snapshot):
                analyzer = restored
            else:
                outcome.refused = True
                return
            self._analyzers[job.key] = analyzer, start.origin_s
        if job.timeline:
            analyzer, origin_s = self._analyzers[job.key]
            self._core.follow_timeline(analyzer, job.timeline, origin_s)

    def _feed(
        self, jobs: Sequence[Job], outcomes: list[Outcome]
    ) -> Iterator[tuple[Outcome, list[Event] | Exception]]:
        work, fed = [], []
        keys: dict[Analyzer | None, int] = {None: 0}
        for job, outcome in zip(jobs, outcomes, strict=True):
            for chunk in job.chunks if job.key in self._analyzers else ():
                analyzer = self._analyzers[job.key][0]
                keys[analyzer] = job.key
                work.append((analyzer, chunk, job.shed))
                fed.append(outcome)
        return zip(fed, self._core.feed_many(work, lambda turn: self._on_progress(keys[turn])), strict=True)

    def _conclude(self, job: Job, outcome: Outcome) -> None:
        if outcome.refused:
            return
        analyzer, origin_s = self._analyzers[job.key]
        if not outcome.error:
            outcome.learned = self._core.learned_by(analyzer)
            if job.end_reason:
                outcome.events += self._core.last_events(analyzer, job.end_reason)
            elif job.wants_snapshot:
                outcome.snapshot = analyzer.snapshot()
        if origin_s:
            outcome.events = [_later(event, origin_s) for event in outcome.events]


def _later(value: Any, by_s: float, *, is_time: bool = False) -> Any:
    """Any event, with its times moved. They are known by their names, so a new event needs no code here."""
    if isinstance(value, tuple):
        return tuple(_later(each, by_s, is_time=is_time) for each in value)
    if is_dataclass(value) and not isinstance(value, type):
        names = (each.name for each in fields(value))
        return replace(value, **{n: _later(getattr(value, n), by_s, is_time=n in _TIMES) for n in names})
    return value + by_s if is_time and value is not None else value
