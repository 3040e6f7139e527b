"""Recordings through the real core, for what learns from its detections and its segments."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from drivers.chunk import Chunk
from monitor.analysis.beats.channel_second import DetectorSecond
from monitor.analysis.beats.detection import Detection
from monitor.analysis.models.network import run_alone
from monitor.analysis.settings import AnalysisSettings
from monitor.analysis.stream.analyzer import Analyzer
from monitor.analysis.stream.detection_stage import DetectionStage
from monitor.analysis.stream.seconds import SecondCutter
from monitor.model.events import Segment


class SegmentColumns(NamedTuple):
    """The arguments of `summarise`."""

    start_s: NDArray[np.float64]
    end_s: NDArray[np.float64]
    readable: NDArray[np.float32]
    acf: NDArray[np.float32]
    features: NDArray[np.float32]
    window_quality: NDArray[np.float32]


def seconds_in(
    samples: NDArray[np.float64], rate_hz: float, model_dir: Path | None = None
) -> list[DetectorSecond]:
    chunk = Chunk(samples=np.atleast_2d(samples), rate_hz=float(rate_hz), unit="mV")
    return run_alone(DetectionStage(chunk, model_dir).run(list(SecondCutter(chunk).cut(chunk, 0))))


def detections_in(
    samples: NDArray[np.float64], rate_hz: float, model_dir: Path | None = None
) -> list[Detection]:
    return [each for second in seconds_in(samples, rate_hz, model_dir) for each in second.detections]


def segments_in(
    samples_mv: NDArray[np.float64], rate_hz: float, model_dir: Path | None = None
) -> SegmentColumns:
    """Windows are shed, which halves the work. Each segment's own judgement stands in for theirs."""
    analyzer = Analyzer(AnalysisSettings(model_dir=model_dir))
    chunk = Chunk(samples=np.atleast_2d(samples_mv), rate_hz=float(rate_hz), unit="mV")
    segments = [
        event for event in analyzer.feed(chunk, shed=True) + analyzer.finish() if isinstance(event, Segment)
    ]
    return SegmentColumns(
        start_s=np.array([each.start_s for each in segments]),
        end_s=np.array([each.end_s for each in segments]),
        readable=(readable := np.array([each.readable for each in segments], np.float32)),
        acf=np.array([each.acf for each in segments]),
        features=np.array([each.features for each in segments]),
        window_quality=readable,
    )
