"""Loads the models and every kernel, by analysing some seconds of drawn beats under muscle noise.

A kernel that is not in the cache is compiled, which takes about half a minute for them all.
"""

from collections.abc import Callable

import numpy as np

from drivers.chunk import Acceleration, Chunk
from monitor.analysis import compiled
from monitor.analysis.beats.arrest_network import ARREST
from monitor.analysis.beats.detector_network import DETECTOR
from monitor.analysis.beats.validity import VALIDITY
from monitor.analysis.breathing.rate import BREATHING
from monitor.analysis.models.network import load_network
from monitor.analysis.quality import verdict
from monitor.analysis.quality.bilstm import BILSTM
from monitor.analysis.rhythm.context import CONTEXT
from monitor.analysis.rhythm.fibrillation import FIBRILLATION
from monitor.analysis.settings import AnalysisSettings
from monitor.analysis.stream.analyzer import Analyzer, keep_to_alarms

_DURATION_S, _RATE_HZ, _MOTION_RATE_HZ = 16, 250, 25


def warm_up_alarms(settings: AnalysisSettings, on_compiling: Callable[[], None] = lambda: None) -> None:
    """Only the kernels behind heart rates and alarms. `on_compiling` is told if any has to be compiled.

    All the models are loaded, so that a bad one is refused at once.
    """
    for interface in (DETECTOR, ARREST, CONTEXT, VALIDITY, FIBRILLATION, BILSTM, BREATHING):
        load_network(interface, settings.model_dir)
    verdict.load_weights(settings.model_dir)
    keep_to_alarms(analyzer := Analyzer(settings))
    with compiled.noticing_compilation(on_compiling):
        analyzer.feed(_drawn_chunk())


def warm_up(
    settings: AnalysisSettings | None = None, on_compiling: Callable[[], None] = lambda: None
) -> None:
    """Every kernel. `on_compiling` is told once if any has to be compiled."""
    with compiled.noticing_compilation(on_compiling):
        warm_up_alarms(settings or AnalysisSettings())
        analyzer = Analyzer(settings)
        analyzer.feed(_drawn_chunk())
        analyzer.finish()


def _drawn_chunk() -> Chunk:
    phase_s = np.arange(_DURATION_S * _RATE_HZ) / _RATE_HZ % 0.8
    beats = np.exp(-(((phase_s - 0.3) / 0.015) ** 2)) + 0.25 * np.exp(-(((phase_s - 0.55) / 0.06) ** 2))
    samples = beats[None] + 0.05 * np.random.default_rng(0).standard_normal(beats.size)
    at_rest_mg = np.full((3, _DURATION_S * _MOTION_RATE_HZ), 577.0)
    at_rest = Acceleration(samples_mg=at_rest_mg, rate_hz=float(_MOTION_RATE_HZ))
    return Chunk(samples=samples, rate_hz=float(_RATE_HZ), unit="mV", acc=at_rest)
