"""Recordings through the real core, for what learns from its detections and its segments."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from drivers.chunk import Chunk
from monitor.beats.detection import Detection
from monitor.beats.detector import BeatDetector
from monitor.events import Event, Segment, Window
from monitor.signals import RATE_HZ
from monitor.stream.analyzer import Analyzer
from monitor.stream.conditioner import condition
from monitor.stream.settings import AnalysisSettings


class SegmentColumns(NamedTuple):
    """The arguments of `summarise`."""

    start_s: NDArray[np.float64]
    end_s: NDArray[np.float64]
    readable: NDArray[np.float64]
    acf: NDArray[np.float32]
    features: NDArray[np.float32]
    window_quality: NDArray[np.float64]


def detections_in(
    samples: NDArray[np.float64], rate_hz: float, model_dir: Path | None = None
) -> list[Detection]:
    signal, flags = (array.reshape(-1, 1, RATE_HZ) for array in condition(samples, rate_hz))
    detector = BeatDetector(1, model_dir)
    return [
        beat
        for second in zip(signal, flags, strict=True)
        for beat in detector.next_second(*second).detections
    ]


def events_of(samples_mv: NDArray[np.float64], rate_hz: float, model_dir: Path | None = None) -> list[Event]:
    analyzer = Analyzer(AnalysisSettings(model_dir=model_dir))
    chunk = Chunk(samples=np.atleast_2d(samples_mv), rate_hz=float(rate_hz), unit="mV")
    return analyzer.feed(chunk) + analyzer.finish()


def segment_columns(events: list[Event]) -> SegmentColumns:
    segments = [event for event in events if isinstance(event, Segment)]
    columns = [np.array([getattr(each, name) for each in segments]) for name in SegmentColumns._fields[:-1]]
    start_s, end_s, quality = np.array(
        [(w.start_s, w.end_s, w.quality) for w in events if isinstance(w, Window)]
    ).T
    overlaps = (start_s < columns[1][:, None]) & (end_s > columns[0][:, None])
    return SegmentColumns._make([*columns, overlaps @ quality / overlaps.sum(axis=1)])
