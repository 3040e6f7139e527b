"""Ventricular rhythms: a run, told from the beats, and a sustained one, told from both networks."""

import math
from collections import deque
from statistics import fmean
from typing import NamedTuple

from monitor.analysis.beats.channel_second import ChannelSecond, DetectorSecond
from monitor.analysis.beats.detection import Detection
from monitor.analysis.beats.detector import LAG_S

RUN_BEATS = 5
_RUN_BPM = 100
_RUN_MEAN, RUN_LEAST = 0.62, 0.1  # of its beats' probabilities

# The mean evidence that raises the alarm, over so many seconds.
_SUSTAINED = ((3, 0.7), (6, 0.55))
# With no heart rate to be read, it is fibrillation or noise, and doubt goes to the alarm.
_DOUBTFUL, _RATELESS_S = 0.38, 3
_ABSENT = 0.2

_FAMILIAR_SECONDS = 4
_FAMILIAR_LIKENESS = 0.85
_FAMILIAR_STEP = 1.2  # the most by which a rate that climbs gradually is ahead of the settled one
_FASTEST_SINUS_BPM = 215


class Sustained(NamedTuple):
    present: bool
    absent: bool  # plainly so; between the two it cannot be told
    suspected: bool  # in this second


_PLAINLY_ABSENT = Sustained(present=False, absent=True, suspected=False)


def _evidence(channels: list[ChannelSecond]) -> float:
    """The strongest channel's, less as far as another clearly shows ordinary beats."""
    if len(channels) == 1:
        return channels[0].sustained
    ordinary = [each.readable * each.strongest_beat * (1 - each.ventricular) for each in channels]
    return max(
        channel.sustained * (1 - 0.5 * max(ordinary[:number] + ordinary[number + 1 :], default=0.0))
        for number, channel in enumerate(channels)
    )


def _foreign(beat: Detection) -> float:
    """That the beat is ventricular. Where it can be read, a shape unlike the wearer's own raises the odds."""
    unlike = min(1.0, max(-0.5, 4 * (_FAMILIAR_LIKENESS - beat.likeness))) if beat.readable > 0.7 else 0.0
    odds = beat.ventricular * math.exp(unlike)
    return odds / (odds + 1 - beat.ventricular)


class VentricularRules:
    __slots__ = ("_beats", "_evidence", "_rateless_s", "_settled_rr_s", "_sustained")

    def __init__(self) -> None:
        longest_s = _SUSTAINED[-1][0]
        self._evidence: deque[float] = deque([0.0] * longest_s, longest_s)
        self._beats: deque[Detection] = deque(maxlen=16)
        self._settled_rr_s: float | None = None
        self._sustained = False
        self._rateless_s = 0

    def run_bpm(self, detections: list[Detection]) -> float | None:
        """Take the new beats. The rate of a run, if one of them completes or continues it."""
        found_bpm = None
        for detection in detections:
            self._beats.append(detection)
            self._settle(detection)
            if detection.ventricular >= RUN_LEAST and len(self._beats) >= RUN_BEATS:
                found_bpm = self._as_run(list(self._beats)[-RUN_BEATS:]) or found_bpm
        return found_bpm

    def sustained(self, now_s: float, second: DetectorSecond, beating: bool) -> Sustained:
        evidence = _evidence(second.channels)
        if evidence > _ABSENT and not self._sustained:
            since_s = now_s - LAG_S - _FAMILIAR_SECONDS
            beats = [each for each in self._beats if each.time_s > since_s]
            if sum(each.rr_s or 0 for each in beats) > 0.75 * _FAMILIAR_SECONDS and self._familiar(beats):
                evidence = 0.0
        self._evidence.append(evidence)
        self._rateless_s = 0 if beating else self._rateless_s + 1
        if max(self._evidence) <= _ABSENT:
            self._sustained = False
            return _PLAINLY_ABSENT
        recent = list(self._evidence)
        present = any(sum(recent[-seconds:]) > mean * seconds for seconds, mean in _SUSTAINED)
        present |= self._rateless_s >= _RATELESS_S and fmean(recent) > _DOUBTFUL
        self._sustained = present or (self._sustained and evidence > _ABSENT)
        return Sustained(present, not present and evidence <= _ABSENT, evidence > 0.6)

    def _settle(self, beat: Detection) -> None:
        """The settled rate follows ordinary beats anywhere, and the wearer's own shape by small steps."""
        if beat.rr_s:
            settled_s = self._settled_rr_s or beat.rr_s
            if (beat.rr_trusted and beat.ventricular < 0.5) or (
                beat.likeness > _FAMILIAR_LIKENESS
                and 1 / _FAMILIAR_STEP < beat.rr_s / settled_s < _FAMILIAR_STEP
            ):
                self._settled_rr_s = settled_s + 0.08 * (beat.rr_s - settled_s)

    def _as_run(self, beats: list[Detection]) -> float | None:
        if min(each.ventricular for each in beats) < RUN_LEAST or fmean(map(_foreign, beats)) < _RUN_MEAN:
            return None
        rate_bpm = 60 * (len(beats) - 1) / (beats[-1].time_s - beats[0].time_s)
        unbroken = all(each.rr_s is not None for each in beats[1:])
        return rate_bpm if unbroken and rate_bpm > _RUN_BPM and not self._familiar(beats) else None

    def _familiar(self, beats: list[Detection]) -> bool:
        """The wearer's own QRS, at a rate that was reached gradually: that is not a new rhythm."""
        intervals_s = sorted(each.rr_s for each in beats if each.rr_s)
        if self._settled_rr_s is None or not intervals_s:
            return False
        rr_s = intervals_s[len(intervals_s) // 2]
        alike = sum(each.likeness > _FAMILIAR_LIKENESS for each in beats)
        return alike > 0.6 * len(beats) and rr_s > max(
            self._settled_rr_s / _FAMILIAR_STEP, 60 / _FASTEST_SINUS_BPM
        )
