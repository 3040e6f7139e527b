"""Cuts a device's recent signal into windows and segments, and takes a window to its verdict."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from drivers.chunk import MILLIVOLTS_PER_UNIT, Unit
from monitor.analysis.beats.channel_second import ChannelSecond
from monitor.analysis.beats.detector_network import FRAME_RATE_HZ
from monitor.analysis.beats.history import KEPT_S, History, Stretch
from monitor.analysis.breathing.rate import breathing_rates_per_min
from monitor.analysis.motion.tracker import WindowMotion
from monitor.analysis.quality import verdict
from monitor.analysis.quality.bilstm import bilstm_logits
from monitor.analysis.quality.noise_rules import NoiseTracker
from monitor.analysis.quality.patch_features import patch_features
from monitor.analysis.recording.acf_graph import segment_acf
from monitor.analysis.signals import RATE_HZ, SEGMENT_S, Samples
from monitor.model.events import Notice, Segment, Window

# A QRS complex outside these limits means that the unit is not the stated one.
_BELIEVABLE_QRS_MV = (0.02, 25.0)
_UNKNOWN_MOTION = WindowMotion()


@dataclass(slots=True, eq=False)
class PendingWindow:
    """A window on its way through the stages. The last are two networks, which run on many at once."""

    start_s: float
    end_s: float
    model_dir: Path | None
    # As it is cut. The lists have an entry for each channel.
    stretches: list[Stretch]
    qrs_heights: list[float]
    mv_per_unit: float | None
    notice: Notice | None
    # From the rhythm rules.
    sustained: Sequence[float] = ()  # each channel's best 3 s of evidence of a ventricular rhythm
    heart_rate_bpm: float | None = None
    asystole: bool = False
    ventricular: bool = False
    atrial_fibrillation: bool | None = None
    breathing_spectra: Samples | None = None
    # Once it is measured.
    channels: tuple[verdict.Evidence, ...] = ()
    motion: WindowMotion = _UNKNOWN_MOTION


def judge_windows(pending: Sequence[PendingWindow]) -> list[Window]:
    batches: dict[tuple[Path | None, int], dict[verdict.Evidence, Samples]] = {}
    for window in pending:
        for evidence in window.channels:
            if evidence.scaled is not None:
                batches.setdefault((window.model_dir, evidence.scaled.size), {})[evidence] = evidence.scaled
    logits: dict[verdict.Evidence, Samples] = {}
    for (model_dir, _), batch in batches.items():
        logits.update(zip(batch, bilstm_logits(list(batch.values()), model_dir), strict=True))

    breathing_rates = _breathing_rates_per_min(pending)
    windows = []
    for window in pending:
        verdicts = tuple(verdict.judge(each, logits.get(each), window.model_dir) for each in window.channels)
        best = max(range(len(verdicts)), key=lambda number: verdicts[number].quality)
        rate_bpm = window.heart_rate_bpm if verdicts[best].usable else None
        fibrillation = window.atrial_fibrillation if verdicts[best].usable else None
        breathing_per_min = breathing_rates.get(window) if verdicts[best].usable else None
        motion = window.motion
        windows.append(
            Window(
                window.start_s, window.end_s, rate_bpm, best, verdicts, fibrillation,
                motion.activity, motion.posture, breathing_per_min,
            )
        )  # fmt: skip
    return windows


def _breathing_rates_per_min(pending: Sequence[PendingWindow]) -> dict[PendingWindow, float | None]:
    batches: dict[Path | None, dict[PendingWindow, Samples]] = {}
    for window in pending:
        if window.breathing_spectra is not None:
            batches.setdefault(window.model_dir, {})[window] = window.breathing_spectra
    rates: dict[PendingWindow, float | None] = {}
    for model_dir, batch in batches.items():
        rates.update(zip(batch, breathing_rates_per_min(list(batch.values()), model_dir), strict=True))
    return rates


class WindowMaker:
    __slots__ = ("_history", "_model_dir", "_mv_per_unit", "_sustained", "_trackers", "_unit")

    def __init__(
        self, history: History, channels: int, source_rate_hz: float, unit: Unit, model_dir: Path | None
    ) -> None:
        self._history = history
        self._sustained: list[deque[float]] = [deque(maxlen=KEPT_S) for _ in range(channels)]
        self._trackers = [NoiseTracker(source_rate_hz) for _ in range(channels)]
        self._unit = unit
        self._mv_per_unit = MILLIVOLTS_PER_UNIT.get(unit)
        self._model_dir = model_dir

    def note(self, sustained: Sequence[float]) -> None:
        """Take each second's chances of a ventricular rhythm: one for each channel, or none."""
        for number, kept in enumerate(self._sustained):
            kept.append(sustained[number] if sustained else 0.0)

    def best_sustained(self, window: PendingWindow) -> list[float]:
        """For a window that was cut in the second last noted."""
        best = []
        for kept in self._sustained:
            seconds = list(kept)[2 - round(window.end_s - window.start_s) :]
            best.append(max(map(sum, zip(seconds, seconds[1:], seconds[2:], strict=False)), default=0.0) / 3)
        return best

    def cut(self, start_s: float, end_s: float, channels: list[ChannelSecond]) -> PendingWindow:
        """`channels` are those of the newest second."""
        heights = [channel.qrs_height for channel in channels]
        notice = self._check_unit(max(heights))
        stretches = [self._history.read(number, start_s, end_s) for number in range(len(channels))]
        return PendingWindow(start_s, end_s, self._model_dir, stretches, heights, self._mv_per_unit, notice)

    def measure(self, window: PendingWindow) -> None:
        """Gives it its `channels`. Each window must come in its turn, as it reuses work on the last."""
        start_s, end_s, found = window.start_s, window.end_s, []
        for tracker, stretch, height, danger in zip(
            self._trackers, window.stretches, window.qrs_heights, window.sustained, strict=True
        ):
            if verdict.is_dead(stretch.flags):
                found.append(verdict.evidence_of_nothing(stretch.flags, start_s, end_s))
                continue
            # The channel on which an alarm rests is never called noise.
            if window.ventricular and danger == max(window.sustained):
                danger = max(danger, verdict.ALARM_CERTAINTY)
            height = height or verdict.typical_range(stretch.samples)
            mv_per_unit = window.mv_per_unit or 1 / height
            noise = tracker.judge(stretch.samples, round(start_s * RATE_HZ), mv_per_unit)
            found.append(
                verdict.gather_evidence(
                    start_s, end_s, stretch, noise, height, mv_per_unit, window.asystole, danger
                )
            )
        window.channels, window.stretches = tuple(found), []

    def _check_unit(self, qrs_height: float) -> Notice | None:
        qrs_mv = qrs_height * (self._mv_per_unit or 0)
        if not qrs_mv or _BELIEVABLE_QRS_MV[0] < qrs_mv < _BELIEVABLE_QRS_MV[1]:
            return None
        self._mv_per_unit = None
        return Notice(
            f"the unit is probably not {self._unit}: that makes the QRS complexes {qrs_mv:.3g} mV high; "
            "noise limits were taken relative to the QRS instead"
        )


def segment_of(stretch: Stretch, start_s: int) -> Segment:
    readable = sum(stretch.readable.tolist()) / (SEGMENT_S * FRAME_RATE_HZ)
    acf, features = segment_acf(stretch.samples), patch_features(stretch.samples, stretch.flags)
    return Segment(float(start_s), float(start_s + SEGMENT_S), readable, acf, features)
