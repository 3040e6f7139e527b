"""The analysis core. The live monitor, `analyze`, the benchmarks and the Python API all drive it."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Self, cast

from drivers.chunk import MILLIVOLTS_PER_UNIT, Chunk, Unit
from drivers.errors import InputError
from monitor.analysis.models.network import Call, Stages, answer
from monitor.analysis.motion.tracker import MotionTracker
from monitor.analysis.settings import AnalysisSettings
from monitor.analysis.stream import snapshot
from monitor.analysis.stream.alarm_rules import Alarms
from monitor.analysis.stream.cues import Cues
from monitor.analysis.stream.rate_only import RateOnlyAnalysis
from monitor.analysis.stream.waveform import Step, WaveformAnalysis
from monitor.analysis.stream.windows import PendingWindow, judge_windows
from monitor.model.events import Event, Notice
from monitor.model.learned import Learned
from monitor.model.wearers import TimelineEntry

# Waiting windows hold their signal, so a very long chunk has them judged along the way.
_MOST_PENDING_STEPS = 2000


class Analyzer:
    """One session of one device: Chunks in, events out. It reads no clock and does no I/O.

    The first chunk fixes the rate, the unit, the channel count and time zero. How the samples are cut
    into chunks makes no difference to the events.
    """

    __slots__ = (
        "_alarms", "_alarms_only", "_analysis", "_cues", "_finished", "_first_index", "_form", "_motion",
        "_next_index", "_qrs_heights", "_settings",
    )  # fmt: skip

    def __init__(self, settings: AnalysisSettings | None = None) -> None:
        self._alarms_only = False
        self._qrs_heights: tuple[float, ...] = ()  # inherited
        self._settings = settings or AnalysisSettings()
        self._alarms = Alarms(self._settings.alarms)
        self._cues = Cues()
        self._motion = MotionTracker()
        self._analysis: WaveformAnalysis | RateOnlyAnalysis | None = None
        self._form: tuple[float, Unit, int] = (1.0, "adu", 0)
        self._first_index = self._next_index = 0
        self._finished = False

    @property
    def duration_s(self) -> float:
        return (self._next_index - self._first_index) / self._form[0]

    def feed(self, chunk: Chunk, *, shed: bool = False) -> list[Event]:
        """Analyse the next samples. With `shed`, windows are skipped; beats and alarms go on."""
        events: list[Event] = []
        steps: list[Step] = []
        for calls in self._stages(chunk, shed, steps):
            answer(calls)
            if len(steps) >= _MOST_PENDING_STEPS:
                events += _resolve([steps])[0]
                steps.clear()
        return events + _resolve([steps])[0]

    def stall(self) -> list[Event]:
        """Raise `no_data`: the caller has waited for the limit and nothing came."""
        return list(self._alarms.stall(self.duration_s))

    def finish(self) -> list[Event]:
        """The events that were still to come, the last being the whole session's HRV. Alarms stay open."""
        if self._finished:
            return []
        self._finished = True
        if self._analysis is None:
            return [Notice("too short to judge: there are no samples")]
        return _resolve([list(self._analysis.finish(self.duration_s))])[0]

    def snapshot(self) -> bytes:
        return snapshot.dump(self, self._settings.model_dir)

    @classmethod
    def restore(cls, data: bytes) -> Self | None:
        """None if other code or models made the snapshot: analyse the samples again instead."""
        state = snapshot.load(data)
        return state if isinstance(state, cls) else None

    def _stages(self, chunk: Chunk, shed: bool, steps: list[Step]) -> Stages[None]:
        """Adds to `steps` as it is run through."""
        self._check(chunk)
        if self._analysis is None:
            if not chunk.count:
                return
            if chunk.channels:
                self._analysis = WaveformAnalysis(
                    chunk,
                    self._settings,
                    self._alarms,
                    self._motion,
                    self._cues,
                    self._qrs_heights,
                    self._alarms_only,
                )
            else:
                self._analysis = RateOnlyAnalysis(self._alarms, self._motion, self._cues)
            self._form = (chunk.rate_hz, chunk.unit, chunk.channels)
            self._first_index = self._next_index = chunk.index
        missing, self._next_index = chunk.index - self._next_index, chunk.end_index
        if chunk.acc:
            self._motion.add(chunk.acc, (chunk.index - self._first_index) / chunk.rate_hz, self.duration_s)
        yield from self._analysis.feed(chunk, missing, shed, steps)

    def _check(self, chunk: Chunk) -> None:
        if self._finished:
            raise InputError("this session is finished; make a new Analyzer for more samples")
        if chunk.samples.ndim != 2:
            raise InputError(
                f"samples have the shape {chunk.samples.shape}; give them as (channels, samples)"
            )
        if self._analysis is None:
            if chunk.unit != "adu" and chunk.unit not in MILLIVOLTS_PER_UNIT:
                raise InputError(f"the unit {chunk.unit!r} is unknown; use V, mV, uV or adu")
        elif (form := (chunk.rate_hz, chunk.unit, chunk.channels)) != self._form:
            raise InputError(
                f"rate, unit and channels changed from {self._form} to {form}; begin a new session for that"
            )
        elif chunk.index < self._next_index:
            raise InputError(
                f"a chunk starts at index {chunk.index}, but {self._next_index} is next; "
                "set each chunk's index to the count of samples before it"
            )


def _resolve(step_lists: list[list[Step]]) -> list[list[Event]]:
    """Put each waiting window's verdict in its place."""
    places = [
        (steps, at, step)
        for steps in step_lists
        for at, step in enumerate(steps)
        if type(step) is PendingWindow
    ]
    if places:
        for (steps, at, _), window in zip(places, judge_windows([each for *_, each in places]), strict=True):
            steps[at] = window
    return cast(list[list[Event]], step_lists)


def _waves(work: Sequence[tuple[Analyzer, Chunk, bool]]) -> Iterable[list[int]]:
    """The places in `work` of every analyzer's first chunk, then of the second ones, and so on."""
    waves: defaultdict[int, list[int]] = defaultdict(list)
    chunks: defaultdict[Analyzer, int] = defaultdict(int)
    for number, (analyzer, _, _) in enumerate(work):
        chunks[analyzer] += 1
        waves[chunks[analyzer]].append(number)
    return waves.values()


def _answer_all(calls: dict[int, Sequence[Call]]) -> dict[int, Exception]:
    """If a batch fails, each analyzer's calls are tried alone, so that only the one at fault fails."""
    try:
        answer(call for own in calls.values() for call in own)
    except Exception as error:
        if len(calls) == 1:
            return dict.fromkeys(calls, error)
        return {at: failure for each in calls.items() for at, failure in _answer_all(dict([each])).items()}
    return {}


def feed_many(
    work: Sequence[tuple[Analyzer, Chunk, bool]], on_turn: Callable[[Analyzer | None], None] = lambda _: None
) -> list[list[Event] | Exception]:
    """`Analyzer.feed` for each (analyzer, chunk, shed). What one raises is returned in its place.

    The analyzers take turns at each stage, which keeps its code in the processor's cache, and each network
    runs on all their calls at once. `on_turn` is told whose turn it is, and None before the networks run.
    """
    failures: dict[int, Exception] = {}
    step_lists: list[list[Step]] = [[] for _ in work]
    for numbers in _waves(work):
        under_way = {
            number: work[number][0]._stages(*work[number][1:], step_lists[number]) for number in numbers
        }
        while under_way:
            calls: dict[int, Sequence[Call]] = {}
            for number, stages in under_way.items():
                on_turn(work[number][0])
                try:
                    calls[number] = next(stages)
                except StopIteration:
                    pass
                except Exception as error:
                    failures[number] = error
            on_turn(None)
            failures |= _answer_all(calls)
            under_way = {number: under_way[number] for number in calls if number not in failures}
    try:
        resolved = _resolve(step_lists)
    except Exception:
        resolved = []
        for number, steps in enumerate(step_lists):
            try:
                resolved += _resolve([steps])
            except Exception as error:
                resolved.append([])
                failures[number] = error
    return [failures.get(number, events) for number, events in enumerate(resolved)]


def follow_timeline(analyzer: Analyzer, timeline: Sequence[TimelineEntry], origin_s: float = 0.0) -> None:
    """Give it the session's whole timeline before it is fed, and again whenever that has grown.

    `origin_s` is the session's time at the analyzer's first sample.
    """
    analyzer._cues.follow(timeline, origin_s)


def inherit(analyzer: Analyzer, learned: Learned) -> None:
    """Before it is fed, give it what an earlier analysis has learned of the same wearer."""
    analyzer._qrs_heights = learned.qrs_heights
    analyzer._motion.inherit(learned)


def keep_to_alarms(analyzer: Analyzer) -> None:
    """Before it is fed, restrict it to heart rates and alarms, whose kernels are compiled first."""
    analyzer._alarms_only = True


def learned_by(analyzer: Analyzer) -> Learned:
    analysis = analyzer._analysis
    qrs_heights = analysis.qrs_heights if isinstance(analysis, WaveformAnalysis) else ()
    return analyzer._motion.learned(qrs_heights)


def last_events(analyzer: Analyzer, end_reason: str) -> list[Event]:
    """A patch that fell silent leaves `no_data` in its result. It follows from the reason alone."""
    return [*(analyzer.stall() if end_reason == "idle" else ()), *analyzer.finish()]
