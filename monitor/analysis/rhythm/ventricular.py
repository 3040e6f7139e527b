"""Ventricular rhythms: a run, told from the beats, and a sustained one, told by the context model."""

from collections import deque
from statistics import fmean
from typing import NamedTuple

from monitor.analysis.beats.detection import Detection
from monitor.analysis.rhythm.context import Opinion

RUN_BEATS = 5
_RUN_BPM = 100
_RUN_MEAN, RUN_LEAST = 0.62, 0.1  # of its beats' chances of being ventricular

# The hysteresis. The model's chance, averaged over some seconds, raises the alarm above one level, and
# the rhythm is plainly absent below the other. All were chosen on the validation part.
_AVERAGED_S = 4
_RAISED_ABOVE, _ABSENT_BELOW = 0.55, 0.2
# Of the arrest network, averaged alike. Under the first, the model alone can find an arrest in an open lead.
LEAST_SUSPICION, _SURE_SUSPICION = 0.22, 0.85
# Under this chance that they are genuine, beats that look ventricular are taken for artefact.
_LEAST_GENUINE = 0.5
# With the arrest network this sure, the model's doubt is not passed over in silence.
_GRAVE_SUSPICION = 0.7

# A stride's wave has one peak for each stride, for each step, or two for each step.
_PEAKS_PER_STEP = (0.5, 1, 2)
_IN_STEP_HZ = 0.2  # either frequency is measured over 4 s


class VentricularSecond(NamedTuple):
    present: bool = False  # a sustained rhythm
    absent: bool = True  # plainly so; between the two it cannot be told
    suspected: bool = False  # in this second
    is_artefact: bool = False  # whatever looks ventricular in it
    held_back: bool = False  # it would be an emergency, if it were not taken for artefact


_PLAINLY_ABSENT = VentricularSecond()


class SustainedRule:
    """From the context model's opinions, and the wearer's steps, to a sustained ventricular rhythm."""

    __slots__ = ("_chances", "_present", "_suspicions")

    def __init__(self) -> None:
        self._chances: deque[float] = deque([0.0] * _AVERAGED_S, _AVERAGED_S)
        self._suspicions = self._chances.copy()
        self._present = False

    def update(
        self, opinion: Opinion, is_tall: bool, cadence_hz: float | None, is_alarmed: bool
    ) -> VentricularSecond:
        """Takes each second in turn.

        `is_tall`: the signal may bury the QRS. `cadence_hz` is that of a wearer who is running, and
        counts no more once the rhythm `is_alarmed`.
        """
        self._chances.append(chance := max(opinion.sustained, default=0.0))
        self._suspicions.append(opinion.suspicion)
        if not opinion.sustained:
            self._present = False
            return _PLAINLY_ABSENT
        mean = fmean(self._chances)
        suspicion = fmean(self._suspicions)
        # A wave that is no taller than the QRS cannot be a stride that buries it, so less doubt will do.
        is_plain = suspicion > _SURE_SUSPICION and not is_tall
        is_raised = mean > (_ABSENT_BELOW if is_plain else _RAISED_ABOVE) and suspicion > LEAST_SUSPICION
        self._present = is_raised or (self._present and mean > _ABSENT_BELOW)
        # Nobody keeps running in fibrillation.
        if not is_alarmed and _is_in_step(opinion.wave_hz, cadence_hz):
            return VentricularSecond(False, False, chance > 0.5, is_artefact=True, held_back=self._present)
        is_artefact = opinion.genuine < _LEAST_GENUINE and not self._present
        # A tachycardia that has outlasted the model's memory of its onset must not end for that.
        is_grave = opinion.suspicion > _GRAVE_SUSPICION
        absent = mean <= _ABSENT_BELOW and not is_grave
        return VentricularSecond(self._present, absent, chance > 0.5, is_artefact, is_artefact and is_grave)


def _is_in_step(wave_hz: float | None, cadence_hz: float | None) -> bool:
    if wave_hz is None or cadence_hz is None:
        return False
    return any(abs(wave_hz - peaks * cadence_hz) < _IN_STEP_HZ for peaks in _PEAKS_PER_STEP)


class RunRule:
    """Five or more fast ventricular beats in a row."""

    __slots__ = ("_beats",)

    def __init__(self) -> None:
        self._beats: deque[Detection] = deque(maxlen=RUN_BEATS)  # the last that may all be ventricular

    def rate_bpm(self, detections: list[Detection]) -> float | None:
        """Take the new beats. The rate of a run, if one of them completes or continues it."""
        found_bpm, beats = None, self._beats
        for beat in detections:
            if beat.rr_s is None or beat.ventricular < RUN_LEAST:
                beats.clear()
            if beat.ventricular >= RUN_LEAST:
                beats.append(beat)
            if len(beats) == RUN_BEATS and fmean(each.ventricular for each in beats) >= _RUN_MEAN:
                rate_bpm = 60 * (RUN_BEATS - 1) / (beats[-1].time_s - beats[0].time_s)
                found_bpm = rate_bpm if rate_bpm > _RUN_BPM else found_bpm
        return found_bpm
