"""From detections to beats of a kind, the rhythm's name, its episodes and HRV."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby, islice
from pathlib import Path

from monitor.analysis.beats.detection import Detection
from monitor.analysis.beats.detector import LAG_S
from monitor.analysis.beats.hrv import HrvTracker
from monitor.analysis.beats.validity import VALIDITY, BeatQueue, DescribedBeat, judge_beats
from monitor.analysis.models.network import Stages, load_network
from monitor.analysis.rhythm.episodes import Pauses, Runs
from monitor.analysis.rhythm.fibrillation import (
    FIBRILLATION,
    Fibrillation,
    fibrillation_probabilities,
    readable_features,
)
from monitor.analysis.rhythm.prematurity import SinusCheck
from monitor.analysis.rhythm.rules import RhythmFindings
from monitor.analysis.rhythm.ventricular import RUN_BEATS, RUN_LEAST
from monitor.analysis.settings import AlarmLimits
from monitor.model.events import Beat, BeatKind, Episode, Hrv, Rhythm

# A beat's kind waits for the next beat, but not for ever.
PATIENCE_S = 3.0
_FIBRILLATION_EVERY_S = 2
_NAMING_BEATS = 12
_LEAST_SINUS_SHARE = 0.4  # bigeminy is still a sinus rhythm
_FIBRILLATION_DETAIL = "Irregular beats without a common P wave for 30 s: it looks like atrial fibrillation"


@dataclass(slots=True, eq=False)
class RhythmSecond:
    """One second's detections, with what the networks for beat kinds and fibrillation have made of it."""

    now_s: float
    detections: list[Detection]
    is_overdue: bool  # no beat has come for so long that those before have been judged without it
    judged: list[Beat]  # those whose turn came in this second, which may be earlier detections
    fibrillation: float | None = None  # its probability, if that was asked for and can be told


class RhythmTracker:
    """Seconds go through `classify`, many at once. Each then takes `beats` and `judge`."""

    __slots__ = (
        "_alarmed_s", "_artefact_s", "_fibrillation", "_hrv", "_judged", "_kinds", "_model_dir", "_pauses",
        "_probability", "_queue", "_runs", "_sinus", "_waiting", "name",
    )  # fmt: skip

    def __init__(self, model_dir: Path | None) -> None:
        self.name: Rhythm | None = None
        self._model_dir = model_dir
        self._queue = BeatQueue()
        self._waiting: list[Detection] = []  # not yet given out
        self._judged: list[Beat] = []  # the first of those
        self._alarmed_s = (-1.0, -1.0)
        self._artefact_s = -1.0  # waiting beats up to this time are not ventricular, whatever they look like
        self._fibrillation = Fibrillation()
        self._probability: float | None = None
        self._runs = Runs()
        self._sinus = SinusCheck()
        self._pauses = Pauses()
        self._hrv = HrvTracker()
        self._kinds: deque[BeatKind] = deque(maxlen=_NAMING_BEATS)

    @property
    def atrial_fibrillation(self) -> bool | None:
        return self._fibrillation.present

    def classify(self, seconds: Iterable[tuple[float, list[Detection]]]) -> Stages[list[RhythmSecond]]:
        """Takes each second's end and its detections."""
        queue, results, counts = self._queue, [], []
        described: list[DescribedBeat] = []
        rhythms = {}
        for now_s, detections in seconds:
            before = len(described)
            for detection in detections:
                if detection.rr_s is None:
                    described += queue.take(everything=True)
                queue.add(detection)
                described += queue.take()
            if is_overdue := now_s - LAG_S - queue.newest_s > PATIENCE_S:
                described += queue.take(everything=True)
            results.append(second := RhythmSecond(now_s, detections, is_overdue, []))
            counts.append(len(described) - before)
            is_due = now_s % _FIBRILLATION_EVERY_S == 0
            if is_due and (features := readable_features(queue, now_s - LAG_S)) is not None:
                rhythms[second] = features

        judged = iter((yield from judge_beats(described, load_network(VALIDITY, self._model_dir))))
        for second, count in zip(results, counts, strict=True):
            second.judged += islice(judged, count)
        network = load_network(FIBRILLATION, self._model_dir)
        probabilities = yield from fibrillation_probabilities(list(rhythms.values()), network)
        for second, probability in zip(rhythms, probabilities, strict=True):
            second.fibrillation = probability
        return results

    def beats(self, second: RhythmSecond, findings: RhythmFindings) -> list[Beat | Episode]:
        events: list[Beat | Episode] = []
        self._judged += second.judged
        self._waiting += second.detections
        for detection in second.detections:
            events += self._pauses.add(detection)
        if findings.present.get("ventricular_run"):
            self._note_alarmed_run()
        if findings.is_artefact:
            self._artefact_s = second.now_s - LAG_S
        if second.is_overdue:
            return events + self._flush()
        # Beats that may yet turn out to begin an alarmed run wait, so that every such alarm has its episode.
        ready = count = len(self._waiting)
        while ready and count - ready < RUN_BEATS - 1 and _may_be_in_run(self._waiting[ready - 1]):
            ready -= 1
        return events + self._release(ready)

    def judge(
        self, second: RhythmSecond, limits: AlarmLimits, findings: RhythmFindings, has_rate: bool
    ) -> list[Episode]:
        """Names the rhythm, and adds the finding for the fibrillation alarm."""
        now_s, asystole = second.now_s, findings.present["asystole"] is True
        ventricular = findings.present["ventricular_rhythm"] is True
        paced = self._kinds.count("paced") > len(self._kinds) / 2
        if asystole or ventricular or paced:  # each hides what the atria do
            self._probability = None
        elif now_s % _FIBRILLATION_EVERY_S == 0:
            self._probability = second.fibrillation
        fibrillation, probability = self._fibrillation, self._probability
        was_under_way = fibrillation.since_s is not None
        episodes = fibrillation.update(now_s, probability)
        if fibrillation.since_s is not None and not was_under_way:
            self._hrv.fibrillation_began(fibrillation.since_s)

        if asystole:
            self.name = "asystole"
        elif ventricular or self._runs.under_way:
            self.name = "ventricular"
        else:
            self.name = None if not has_rate else "paced" if paced else self._name_from_the_atria()
        # Noise that outlasts an episode does not clear its alarm.
        found = fibrillation.is_episode or (None if probability is None or fibrillation.present else False)
        findings.present["atrial_fibrillation"] = limits.atrial_fibrillation and found
        findings.details["atrial_fibrillation"] = _FIBRILLATION_DETAIL
        return episodes + self._pauses.update(now_s - LAG_S, limits.asystole_s, asystole, ventricular)

    def recent_hrv(self, now_s: float) -> Hrv:
        return self._hrv.recent(now_s, self._is_fibrillating)

    def finish(self, duration_s: float) -> Stages[list[Beat | Episode | Hrv]]:
        network = load_network(VALIDITY, self._model_dir)
        self._judged += yield from judge_beats(self._queue.take(everything=True), network)
        return [
            *self._flush(),
            *self._pauses.end(duration_s),
            *self._fibrillation.finish(duration_s),
            self._hrv.whole(duration_s),
        ]

    @property
    def _is_fibrillating(self) -> bool:
        return bool(self._fibrillation.present) or self._fibrillation.is_episode

    def _name_from_the_atria(self) -> Rhythm | None:
        known = len(self._kinds) - self._kinds.count("unknown")
        if self._fibrillation.present is None or known <= len(self._kinds) / 2:
            return None
        if self._is_fibrillating:
            return "atrial_fibrillation"
        return "sinus" if self._kinds.count("normal") >= _LEAST_SINUS_SHARE * known else "other"

    def _note_alarmed_run(self) -> None:
        for suspect, group in groupby(self._waiting, _may_be_in_run):
            if suspect and len(row := list(group)) >= RUN_BEATS:
                self._alarmed_s = (row[0].time_s, row[-1].time_s)

    def _flush(self) -> list[Beat | Episode]:
        return [*self._release(len(self._judged)), *self._runs.end()]

    def _release(self, most: int) -> list[Beat | Episode]:
        events: list[Beat | Episode] = []
        fibrillating, beats = self._is_fibrillating, self._judged[:most]
        beats = list(map(self._sinus.corrected, beats, self._waiting))
        del self._judged[: len(beats)], self._waiting[: len(beats)]
        for beat in beats:
            if self._alarmed_s[0] <= beat.time_s <= self._alarmed_s[1]:
                beat = Beat(beat.time_s, False, beat.rr_s, "ventricular")
            elif beat.kind == "ventricular" and beat.time_s <= self._artefact_s:
                beat = Beat(beat.time_s, False, beat.rr_s, "unknown")
            elif fibrillating:  # no beat is then of sinus origin, and none is premature
                kind: BeatKind = "normal" if beat.kind == "supraventricular" else beat.kind
                beat = Beat(beat.time_s, False, beat.rr_s, kind)
            self._hrv.add(beat, fibrillating)
            self._kinds.append(beat.kind)
            events.append(beat)
            events += self._runs.add(beat)
        return events


def _may_be_in_run(detection: Detection) -> bool:
    return detection.ventricular >= RUN_LEAST
