"""When each rhythm alarm is present, absent, or cannot be told (None)."""

import math
from dataclasses import dataclass

from monitor.analysis.beats.channel_second import DetectorSecond
from monitor.analysis.beats.detection import Detection
from monitor.analysis.beats.heart_rate import HeartRate
from monitor.analysis.rhythm.asystole import AsystoleRule
from monitor.analysis.rhythm.context import Opinion
from monitor.analysis.rhythm.ventricular import RunRule, SustainedRule
from monitor.analysis.settings import AlarmLimits
from monitor.model.events import AlarmKind

# Under compressions and shocks, fibrillation is taken to go on for this long after it last showed.
_PRESUMED_S = 60
# A rate alarm holds until the rate is this far back inside its limit.
_RATE_HYSTERESIS = 0.05
# Over some twenty beats. The P waves of a heart block can pass for beats, but never for sure ones.
_LEAST_SURENESS, _SURENESS_BEATS = 0.8, 20
_BURYING_SPREAD = 1.3  # times the QRS height
# An amplifier that settles after the patch is put on can ring like a ventricular run.
_FIRST_RATE_DUE_S, _SETTLED_AFTER_S = 8, 30


@dataclass(slots=True, eq=False)
class RhythmFindings:
    present: dict[AlarmKind, bool | None]
    details: dict[AlarmKind, str]
    held_back: bool = False  # an alarm would be raised if the signal could be trusted
    untrusted: AlarmKind | None = None  # a rate alarm that only untrusted intervals speak for
    silent_since_knock: bool = False  # asystole, or an amplifier that is recovering
    rate_is_guessed: bool = False  # it looks harmless, but rests on beats that may be none
    is_artefact: bool = False  # the beats of this second that look ventricular


def rate_findings(limits: AlarmLimits, slow_bpm: float | None, fast_bpm: float | None) -> RhythmFindings:
    """The two rate alarms, from the rate over each one's number of beats."""
    present: dict[AlarmKind, bool | None] = {"bradycardia": None, "tachycardia": None}
    details: dict[AlarmKind, str] = {}
    if slow_bpm is not None and slow_bpm < limits.bradycardia_bpm:
        present["bradycardia"] = True
        details["bradycardia"] = f"{slow_bpm:.0f} bpm, under the limit of {limits.bradycardia_bpm:g}"
    elif slow_bpm is not None and slow_bpm > limits.bradycardia_bpm * (1 + _RATE_HYSTERESIS):
        present["bradycardia"] = False
    if fast_bpm is not None and fast_bpm > limits.tachycardia_bpm:
        present["tachycardia"] = True
        details["tachycardia"] = f"{fast_bpm:.0f} bpm, over the limit of {limits.tachycardia_bpm:g}"
    elif fast_bpm is not None and fast_bpm < limits.tachycardia_bpm * (1 - _RATE_HYSTERESIS):
        present["tachycardia"] = False
    return RhythmFindings(present, details)


def beat_rate_findings(limits: AlarmLimits, rate: HeartRate, new_beats: int) -> RhythmFindings:
    """The rate alarms, tried at each new beat. Only runs of trusted intervals raise or clear one."""
    slow = rate.over_beats(limits.bradycardia_beats, new_beats)
    fast = rate.over_beats(limits.tachycardia_beats, new_beats)
    findings = rate_findings(
        limits,
        slow.lowest_trusted_bpm if slow.lowest_trusted_bpm < math.inf else None,
        fast.highest_trusted_bpm if fast.highest_trusted_bpm > 0 else None,
    )
    if slow.lowest_bpm < limits.bradycardia_bpm and not findings.present["bradycardia"]:
        findings.untrusted = "bradycardia"
    elif fast.highest_bpm > limits.tachycardia_bpm and not findings.present["tachycardia"]:
        findings.untrusted = "tachycardia"
    return findings


class RhythmRules:
    __slots__ = (
        "_asystole", "_beatless_since_s", "_is_artefact", "_rated_s", "_run", "_seen_s", "_sureness",
        "_sustained", "_unrefuted", "in_arrest", "sustained_s",
    )  # fmt: skip

    def __init__(self, channels: int) -> None:
        self._asystole = AsystoleRule(channels)
        self._run, self._sustained = RunRule(), SustainedRule()
        self._is_artefact = False
        self._rated_s = 0  # seconds with a heart rate
        self._beatless_since_s, self._sureness = 0.0, 1.0
        self._unrefuted, self._seen_s = False, 0.0
        self.in_arrest = False  # asystole or a ventricular rhythm was found, and no heart rate since
        self.sustained_s = 0.0  # until when a sustained ventricular rhythm was seen, or presumed to go on

    def update(
        self,
        limits: AlarmLimits,
        now_s: float,
        second: DetectorSecond,
        opinion: Opinion,
        rate: HeartRate,
        rate_bpm: float | None,
        cadence_hz: float | None,
    ) -> RhythmFindings:
        lead = second.channels[second.lead]
        is_tall = lead.spread > _BURYING_SPREAD * lead.qrs_height
        sustained = self._sustained.update(opinion, is_tall, cadence_hz, self._unrefuted)
        self._rated_s += rate_bpm is not None
        self._is_artefact = sustained.is_artefact or (self._is_settling(now_s) and not sustained.present)
        findings = self._from_beats(limits, second.detections, rate)
        present, details, beating = findings.present, findings.details, rate_bpm is not None
        # A wave that is taller than the QRS may hide it, whether it comes from the heart or not.
        may_hide_beats = sustained.suspected or (sustained.held_back and is_tall)
        asystole = self._asystole.update(limits.asystole_s, now_s, second, may_hide_beats)
        present["asystole"] = asystole or (False if beating or sustained.present else None)
        present["ventricular_rhythm"] = sustained.present or (
            False if (beating or asystole) and sustained.absent else None
        )
        details["ventricular_rhythm"] = "Ventricular fibrillation, flutter or tachycardia"
        self._unrefuted = sustained.present or (self._unrefuted and not (beating and sustained.absent))
        self.in_arrest = asystole or self._unrefuted or (self.in_arrest and not beating)
        if self._unrefuted:
            present["ventricular_run"] = False
            self._seen_s = self._seen_s if sustained.absent or sustained.is_artefact else now_s
            self.sustained_s = min(now_s, self._seen_s + _PRESUMED_S)
        if asystole:
            present["tachycardia"] = False
            details["asystole"] = _asystole_detail(limits)
        if second.detections or sustained.present or all(each.broken > 0.9 for each in second.channels):
            self._beatless_since_s = now_s
        elif not asystole and any(each.qrs_height for each in second.channels):
            findings.held_back |= now_s - self._beatless_since_s >= limits.asystole_s
        for each in second.detections:
            sureness = 1.0 if each.ventricular > 0.5 else each.confidence  # those are seldom sure
            self._sureness += (sureness - self._sureness) / _SURENESS_BEATS
        if beating and self._sureness < _LEAST_SURENESS and not any(present.values()):
            findings.rate_is_guessed = findings.held_back = True
        if sustained.held_back:
            findings.rate_is_guessed = findings.held_back = True
        findings.silent_since_knock = self._asystole.silent_since_knock
        return findings

    def last_findings(
        self, limits: AlarmLimits, detections: list[Detection], rate: HeartRate
    ) -> RhythmFindings:
        """What the beats of a session's last second complete."""
        findings = self._from_beats(limits, detections, rate)
        if self._unrefuted:
            findings.present["ventricular_run"] = False
        if self._asystole.finish(limits.asystole_s, detections):
            findings.present["asystole"] = True
            findings.details["asystole"] = _asystole_detail(limits)
        return findings

    def _is_settling(self, now_s: float) -> bool:
        """Whether the session is young, and has mostly had no heart rate."""
        return _FIRST_RATE_DUE_S < now_s <= _SETTLED_AFTER_S and self._rated_s < now_s / 3

    def _from_beats(
        self, limits: AlarmLimits, detections: list[Detection], rate: HeartRate
    ) -> RhythmFindings:
        findings = beat_rate_findings(limits, rate, len(detections))
        run_bpm = self._run.rate_bpm(detections)
        findings.is_artefact = self._is_artefact
        findings.present["ventricular_run"] = run_bpm is not None and not self._is_artefact
        if run_bpm is not None:
            findings.details["ventricular_run"] = (
                f"Five or more ventricular beats in a row, at {run_bpm:.0f} bpm"
            )
        return findings


def _asystole_detail(limits: AlarmLimits) -> str:
    return f"No QRS complex for {limits.asystole_s:g} s"
