"""Which beats are of sinus origin and clean enough for HRV."""

from pathlib import Path

from monitor.beats.detection import Detection
from monitor.events import Beat


class BeatValidator:
    def __init__(self, model_dir: Path | None = None) -> None:
        self._model_dir = model_dir
        self._waiting: Detection | None = None

    def push(self, detection: Detection) -> list[Beat]:
        beats = self._release(detection.rr_s)
        self._waiting = detection
        return beats

    def flush(self) -> list[Beat]:
        return self._release(None)

    def _release(self, next_rr_s: float | None) -> list[Beat]:
        beat, self._waiting = self._waiting, None
        if beat is None:
            return []
        early = beat.rr_s is not None and next_rr_s is not None and beat.rr_s < 0.75 * next_rr_s
        return [Beat(beat.time_s, beat.readable > 0.5 and beat.ventricular < 0.5 and not early, beat.rr_s)]
