"""The analysis of a device that sends a heart rate and no waveform. There is nothing to judge it by."""

from collections import deque
from collections.abc import Iterator

from drivers.chunk import Chunk
from monitor.analysis.models.network import Stages
from monitor.analysis.motion.tracker import MotionTracker
from monitor.analysis.rhythm.rules import rate_findings
from monitor.analysis.stream.alarm_rules import Alarms
from monitor.analysis.stream.cues import Cues
from monitor.analysis.stream.waveform import Step
from monitor.model.events import Event, Gap, Notice, Second


class RateOnlyAnalysis:
    def __init__(self, alarms: Alarms, motion: MotionTracker, cues: Cues) -> None:
        self._cues = cues
        self._motion = motion
        self._alarms = alarms
        self._rates_bpm: deque[float] = deque(maxlen=120)
        self._battery_pct: float | None = None
        self._now_s = 0.0

    def feed(self, chunk: Chunk, missing: int, shed: bool, steps: list[Step]) -> Stages[None]:
        """Adds to `steps`. It has no network to wait for."""
        if chunk.battery_pct is not None:
            self._battery_pct = chunk.battery_pct
        if missing:
            steps.append(Gap(self._now_s, self._now_s + missing, missing))
        for _ in range(missing):
            steps += self._second(None, lost=True, off=False)
        # Straps send 0 when they find no beat.
        rate_bpm = None if chunk.lead_off else chunk.heart_rate_bpm or None
        for _ in range(chunk.count):
            steps += self._second(rate_bpm, lost=False, off=chunk.lead_off)
        yield from ()

    def finish(self, duration_s: float) -> Iterator[Event]:
        yield Notice("the device sends a heart rate and no waveform, so its signal was not judged")

    def _second(self, rate_bpm: float | None, lost: bool, off: bool) -> Iterator[Event]:
        self._now_s += 1
        if rate_bpm is None:
            self._rates_bpm.clear()
        else:
            self._rates_bpm.append(rate_bpm)
        limits = self._alarms.limits
        slow_bpm, fast_bpm = self._over(limits.bradycardia_beats), self._over(limits.tachycardia_beats)
        findings = rate_findings(limits, slow_bpm, fast_bpm)
        motion = self._motion.next_second()
        yield Second(self._now_s, rate_bpm, 0, activity=motion.activity, posture=motion.posture)
        self._cues.give_due(self._now_s, self._alarms, self._motion)
        yield from self._alarms.update(
            self._now_s,
            findings,
            has_rate=rate_bpm is not None,
            lost=lost,
            off=off,
            battery_pct=self._battery_pct,
            motion=motion,
        )

    def _over(self, beats: int) -> float | None:
        """The mean rate over as many of the last seconds as that many beats took."""
        counted = 0.0
        for seconds, rate_bpm in enumerate(reversed(self._rates_bpm), start=1):
            counted += rate_bpm / 60
            if counted >= beats - 1:
                return 60 * counted / seconds
        return None
