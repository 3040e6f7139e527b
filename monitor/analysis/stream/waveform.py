"""The analysis of a device that sends its ECG: what happens each second, and at the end.

A second passes through five stages. Each stage is done for many seconds before the next begins, be they of
one file or of many devices, because code and weights that stay in the processor's cache run far sooner.
So a stage hands on what later ones need in a `_Moment`, and never looks at another stage's state.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, starmap
from operator import attrgetter

from drivers.chunk import Chunk
from monitor.analysis.beats.channel_second import ChannelSecond, DetectorSecond
from monitor.analysis.beats.detection import Detection
from monitor.analysis.beats.detector import LAG_S
from monitor.analysis.beats.heart_rate import HeartRate
from monitor.analysis.beats.history import Stretch
from monitor.analysis.breathing.rate import HARD_EXERCISE_BPM
from monitor.analysis.breathing.series import BeatSeries, spectra_of
from monitor.analysis.models.network import Stages, run_alone
from monitor.analysis.motion.tracker import Motion, MotionTracker
from monitor.analysis.rhythm.context import Context, Opinion
from monitor.analysis.rhythm.rules import RhythmFindings, RhythmRules
from monitor.analysis.rhythm.tracker import RhythmSecond, RhythmTracker
from monitor.analysis.rhythm.ventricular import LEAST_SUSPICION
from monitor.analysis.settings import AnalysisSettings
from monitor.analysis.signals import SEGMENT_S
from monitor.analysis.stream.alarm_rules import Alarms
from monitor.analysis.stream.cues import Cues
from monitor.analysis.stream.detection_stage import DetectionStage
from monitor.analysis.stream.seconds import RawSecond, SecondCutter
from monitor.analysis.stream.windows import PendingWindow, WindowMaker, segment_of
from monitor.model.events import Event, Gap, NoiseKind, Notice, Rhythm, Second, WindowShed

Step = Event | PendingWindow

SHORTEST_WINDOW_S = 5.0
_HRV_EVERY_S = 30
_MOST_SECONDS_AT_ONCE = 120
_NO_FINDINGS, _NO_MOTION = RhythmFindings({}, {}), Motion()
_time_of, _dead_share = attrgetter("time_s"), attrgetter("newest_dead")


@dataclass(slots=True, eq=False)
class _Moment:
    """One second on its way through the stages."""

    now_s: float
    second: DetectorSecond
    events: list[Event]  # that come before its `Second`
    later_events: Sequence[Event] = ()
    windows: Sequence[PendingWindow] = ()
    segments: Sequence[tuple[Stretch, int]] = ()  # with the second at which each starts
    findings: RhythmFindings = _NO_FINDINGS
    motion: Motion = _NO_MOTION
    rate_bpm: float | None = None
    rhythm: Rhythm | None = None


def _is_dead(channels: list[ChannelSecond]) -> bool:
    least_share: float = min(map(_dead_share, channels))
    return least_share > 0.9


def _contact(channels: list[ChannelSecond]) -> tuple[bool, bool, bool]:
    """Whether the newest second is lost; off the skin; and off by nothing but a flat line."""
    doubted = False
    for each in channels:
        doubted |= each.newest_doubted > 0.9
    if not _is_dead(channels):
        return False, doubted, False
    lost = [each.newest_lost for each in channels]
    return min(lost) > 0.9, doubted or max(lost) < 0.5, any(each.newest_detached < 0.5 for each in channels)


class WaveformAnalysis:
    """With `alarms_only` it gives heart rates and alarms, and no beats, rhythm, windows or segments."""

    __slots__ = (
        "_alarms", "_alarms_only", "_asystole_s", "_battery_pct", "_breathing", "_causes", "_context",
        "_cues", "_cutter", "_detector", "_maker", "_motion", "_next_segment_s", "_now_s", "_rate", "_rhythm",
        "_rules", "_settings", "_window_due_s", "_window_start_s", "_windows", "_withholds_rate",
    )  # fmt: skip

    def __init__(
        self,
        first: Chunk,
        settings: AnalysisSettings,
        alarms: Alarms,
        motion: MotionTracker,
        cues: Cues,
        qrs_heights: Sequence[float] = (),
        alarms_only: bool = False,
    ) -> None:
        self._alarms_only = alarms_only
        self._settings = settings
        self._alarms = alarms
        self._motion = motion
        self._cues = cues
        self._cutter = SecondCutter(first)
        self._detector = DetectionStage(first, settings.model_dir, qrs_heights)
        self._maker = WindowMaker(
            self._detector.history, first.channels, first.rate_hz, first.unit, settings.model_dir
        )
        self._context = Context(settings.model_dir)
        self._rules = RhythmRules(first.channels)
        self._rhythm = RhythmTracker(settings.model_dir)
        self._rate = HeartRate()
        self._breathing = BeatSeries()
        self._battery_pct: float | None = None
        self._asystole_s: float | None = None
        self._withholds_rate = False
        self._causes: frozenset[NoiseKind] = frozenset()  # of the latest window
        self._now_s = self._next_segment_s = 0
        self._await_window(0)

    @property
    def qrs_heights(self) -> tuple[float, ...]:
        return self._detector.qrs_heights

    def feed(self, chunk: Chunk, missing: int, shed: bool, steps: list[Step]) -> Stages[None]:
        """Adds to `steps`."""
        if chunk.battery_pct is not None:
            self._battery_pct = chunk.battery_pct
        seconds = self._cutter.cut(chunk, missing)
        while some := list(islice(seconds, self._seconds_at_once())):
            moments = yield from self._detect(some, shed)
            opinions = yield from self._context.judge([moment.second for moment in moments])
            for moment, opinion in zip(moments, opinions, strict=True):
                self._apply_rules(moment, opinion)
            if not self._alarms_only:
                yield ()
                detections = [(moment.now_s, moment.second.detections) for moment in moments]
                for moment, second in zip(
                    moments, (yield from self._rhythm.classify(detections)), strict=True
                ):
                    self._follow_rhythm(moment, second)
            if measured := [each for each in moments if each.windows or each.segments]:
                yield ()
                for moment in measured:
                    self._measure(moment)
            for moment in moments:
                self._conclude(moment, steps)

    def finish(self, duration_s: float) -> Iterator[Step]:
        gaps: list[Gap] = []
        for number, raw in enumerate(self._cutter.flush(seconds=2)):
            (second,) = run_alone(self._detector.run([raw]))
            self._now_s += 1
            (opinion,) = run_alone(self._context.judge([second]))
            self._maker.note(opinion.sustained)
            gaps += raw.gaps
            detections = [each for each in second.detections if each.time_s < duration_s]
            self._add_to_rate(detections)
            # The last beats can complete an alarm; it belongs in the result though the session is over.
            findings = self._rules.last_findings(self._alarms.limits, detections, self._rate)
            (classified,) = run_alone(self._rhythm.classify([(self._now_s, detections)]))
            yield from self._rhythm.beats(classified, findings)
            yield from self._alarms.raise_found(duration_s, findings)
            if number == 0:
                yield from self._last_windows(duration_s, second)
                yield from starmap(segment_of, self._segments_until(duration_s, second.lead))
        yield from gaps
        yield from run_alone(self._rhythm.finish(duration_s))

    def _seconds_at_once(self) -> int:
        """They end where a cue falls due, so that all stages see the same limits."""
        return int(min(max(self._cues.next_s - self._now_s + 1, 1), _MOST_SECONDS_AT_ONCE))

    def _detect(self, seconds: list[RawSecond], shed: bool) -> Stages[list[_Moment]]:
        moments = []

        def cut_while_in_history(raw: RawSecond, second: DetectorSecond) -> None:
            self._now_s = now_s = self._now_s + 1
            moments.append(moment := _Moment(float(now_s), second, list(raw.gaps)))
            if self._alarms_only:
                return
            if self._window_due_s <= now_s and shed:
                moment.events += (WindowShed(*times_s) for times_s in self._windows_until(now_s))
            elif self._window_due_s <= now_s:
                moment.windows = [
                    self._maker.cut(start_s, end_s, second.channels)
                    for start_s, end_s in self._windows_until(now_s)
                ]
            # The detector's frames for a segment are complete a second after it.
            if self._next_segment_s + SEGMENT_S < now_s:
                moment.segments = self._segments_until(now_s - 1, second.lead)

        yield from self._detector.run(seconds, cut_while_in_history)
        return moments

    def _apply_rules(self, moment: _Moment, opinion: Opinion) -> None:
        now_s, second = moment.now_s, moment.second
        moment.motion = self._motion.next_second(in_danger=self._rules.in_arrest)
        cadence_hz = self._motion.running_cadence_hz() if opinion.sustained else None
        self._add_to_rate(second.detections)
        rate_bpm = None if _is_dead(second.channels) else self._rate.current(now_s - LAG_S)
        moment.findings = self._rules.update(
            self._alarms.limits, now_s, second, opinion, self._rate, rate_bpm, cadence_hz
        )
        is_believed = opinion.suspicion > LEAST_SUSPICION and not moment.findings.is_artefact
        self._maker.note(opinion.sustained if is_believed else ())
        if asystole := moment.findings.present["asystole"]:
            self._asystole_s = now_s
        # The rate of the beats before an arrest is not the rate now.
        self._withholds_rate = asystole or moment.findings.rate_is_guessed
        moment.rate_bpm = None if self._withholds_rate else rate_bpm
        for window in moment.windows:
            self._add_rules_to(window)

    def _follow_rhythm(self, moment: _Moment, second: RhythmSecond) -> None:
        now_s, findings, rhythm = moment.now_s, moment.findings, self._rhythm
        moment.events += rhythm.beats(second, findings)
        moment.events += rhythm.judge(second, self._alarms.limits, findings, moment.rate_bpm is not None)
        moment.rhythm = rhythm.name
        self._breathing.add(second.detections)
        for window in moment.windows:
            window.atrial_fibrillation = rhythm.atrial_fibrillation
            self._add_breathing_to(window)
        if now_s % _HRV_EVERY_S == 0:
            moment.later_events = [rhythm.recent_hrv(now_s)]

    def _measure(self, moment: _Moment) -> None:
        for window in moment.windows:
            self._maker.measure(window)
        if moment.segments:
            moment.later_events = [*starmap(segment_of, moment.segments), *moment.later_events]

    def _conclude(self, moment: _Moment, steps: list[Step]) -> None:
        now_s, second, rate_bpm, motion = moment.now_s, moment.second, moment.rate_bpm, moment.motion
        detected_s = tuple(map(_time_of, second.detections))
        steps += moment.events
        steps.append(
            Second(now_s, rate_bpm, second.lead, detected_s, moment.rhythm, motion.activity, motion.posture)
        )
        self._cues.give_due(now_s, self._alarms, self._motion)
        # Before the alarms, whose advice comes from the noise that the latest window names.
        for window in moment.windows:
            steps += self._completed(window)
        lost, off, only_flat = _contact(second.channels)
        steps += self._alarms.update(
            now_s,
            moment.findings,
            has_rate=rate_bpm is not None,
            lost=lost,
            off=off,
            only_flat=only_flat,
            battery_pct=self._battery_pct,
            motion=motion,
            causes=self._causes,
        )
        steps += moment.later_events

    def _add_to_rate(self, detections: list[Detection]) -> None:
        for beat in detections:
            self._rate.add(
                beat.time_s,
                beat.rr_s,
                beat.rr_trusted,
                beat.may_be_noise,
                beat.ventricular >= 0.5,
                beat.doubt,
            )

    def _add_rules_to(self, window: PendingWindow) -> None:
        window.motion = self._motion.over(window.end_s - window.start_s)
        window.sustained = self._maker.best_sustained(window)
        window.asystole = self._asystole_s is not None and self._asystole_s > window.start_s + 2
        window.ventricular = self._rules.sustained_s > window.start_s + 2
        if not self._withholds_rate:
            window.heart_rate_bpm = self._rate.between(window.start_s, window.end_s)

    def _add_breathing_to(self, window: PendingWindow) -> None:
        rate_bpm = window.heart_rate_bpm
        if (
            rate_bpm
            and rate_bpm < HARD_EXERCISE_BPM
            and window.motion.activity != "running"
            and not window.ventricular
        ):
            window.breathing_spectra = spectra_of(self._breathing.rows, window.end_s)

    def _completed(self, window: PendingWindow) -> list[Step]:
        for evidence in window.channels:
            evidence.add_movement(window.motion.moved)
        self._causes = frozenset([span.kind for each in window.channels for span in each.spans])
        return [window.notice, window] if window.notice else [window]

    def _last_windows(self, duration_s: float, second: DetectorSecond) -> Iterator[Step]:
        times_s = self._windows_until(duration_s)
        if not self._windows and duration_s < SHORTEST_WINDOW_S:
            yield Notice(
                f"too short to judge: {duration_s:.1f} s of signal; a window needs {SHORTEST_WINDOW_S:g} s"
            )
        elif not self._windows:
            times_s = [(max(0.0, duration_s - self._settings.window.length_s), duration_s)]
        for start_s, end_s in times_s:
            window = self._maker.cut(start_s, end_s, second.channels)
            self._add_rules_to(window)
            window.atrial_fibrillation = self._rhythm.atrial_fibrillation
            self._add_breathing_to(window)
            self._maker.measure(window)
            yield from self._completed(window)

    def _windows_until(self, time_s: float) -> list[tuple[float, float]]:
        """The start and end of each that has fallen due."""
        times_s = []
        while self._window_due_s <= time_s:
            start_s, end_s = self._window_start_s, self._window_start_s + self._settings.window.length_s
            times_s.append((round(start_s * 1e6) / 1e6, round(end_s * 1e6) / 1e6))
            self._await_window(self._windows + 1)
        return times_s

    def _await_window(self, number: int) -> None:
        self._windows = number
        self._window_start_s = self._settings.window_phase_s + number * self._settings.window.hop_s
        self._window_due_s = self._window_start_s + self._settings.window.length_s - 1e-9

    def _segments_until(self, time_s: float, lead: int) -> list[tuple[Stretch, int]]:
        segments = []
        while (start_s := self._next_segment_s) + SEGMENT_S <= time_s:
            segments.append((self._detector.history.read(lead, start_s, start_s + SEGMENT_S), start_s))
            self._next_segment_s += SEGMENT_S
        return segments
