"""Whether a beat of the wearer's own shape is premature, or belongs to a sinus rhythm that is speeding up.

The network for beat kinds compares a beat with the last minute, so it takes the fast phase of a deep breath,
or a faster rhythm after a gap, for supraventricular. But an ectopic focus takes over at a stroke.
"""

from monitor.analysis.beats.detection import Detection
from monitor.model.events import Beat

# An interval within this ratio of the one before has changed as smoothly as the sinus node does.
_SMOOTH_RATIO = 1.1
# A beat that the network doubted counts for HRV only with the wearer's very shape, on a clear line.
_LEAST_LIKENESS, _LEAST_READABLE = 0.95, 0.95


class SinusCheck:
    __slots__ = ("_in_ectopic_run", "_last_rr_s")

    def __init__(self) -> None:
        self._last_rr_s: float | None = None
        self._in_ectopic_run = False

    def corrected(self, beat: Beat, detection: Detection) -> Beat:
        """Takes each beat in turn."""
        last_rr_s, self._last_rr_s = self._last_rr_s, beat.rr_s
        if beat.valid or beat.kind not in ("normal", "supraventricular"):
            self._in_ectopic_run = False
            return beat
        ratio = beat.rr_s / last_rr_s if beat.rr_s and last_rr_s else 1.0
        is_early, is_late = ratio < 1 / _SMOOTH_RATIO, ratio > _SMOOTH_RATIO
        goes_on = self._in_ectopic_run and beat.rr_s is not None
        self._in_ectopic_run = goes_on or is_early
        if self._in_ectopic_run or is_late:
            return beat
        is_clean = detection.likeness > _LEAST_LIKENESS and detection.readable > _LEAST_READABLE
        return Beat(beat.time_s, is_clean, beat.rr_s, "normal")
