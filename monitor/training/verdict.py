"""Fits the model that joins the methods, on people whom neither network has learned from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import expit

from drivers.chunk import Chunk
from monitor.analysis.models.network import run_alone
from monitor.analysis.motion.tracker import MotionTracker
from monitor.analysis.quality import verdict
from monitor.analysis.quality.bilstm import bilstm_logits
from monitor.analysis.settings import AnalysisSettings
from monitor.analysis.signals import RATE_HZ
from monitor.analysis.stream.alarm_rules import Alarms
from monitor.analysis.stream.conditioner import condition
from monitor.analysis.stream.cues import Cues
from monitor.analysis.stream.waveform import Step, WaveformAnalysis
from monitor.analysis.stream.windows import PendingWindow
from monitor.training.data import corpus, splits
from monitor.training.data.corpus import Strip
from monitor.training.examples import disturbances
from monitor.training.examples.rhythms import log_uniform

# More of a sign of noise never makes a window more usable. Holding the weights to that keeps the few
# hundred validation strips from teaching accidents.
_SIGNS = (1, 1, 1, -1, 1, -1, -1, -1, -1, -1, -1)
_RIDGE = 2e-3
# Noise in the QRS band over QRS height: plainly readable, and plainly not.
_READABLE_RATIOS, _UNREADABLE_RATIOS = (0.01, 0.075), (0.17, 0.6)


@dataclass(frozen=True, slots=True)
class Windows:
    """The joining model's inputs for each window of a set of strips."""

    inputs: NDArray[np.float64]
    usable: NDArray[np.bool_]
    strip: NDArray[np.int64]


def windows_of(strips: Sequence[Strip], model_dir: Path | None) -> Windows:
    settings = AnalysisSettings(model_dir=model_dir)
    inputs, numbers = [], []
    for number, strip in enumerate(strips):
        chunk = Chunk(samples=strip.samples, rate_hz=strip.rate_hz, unit="mV")
        analysis = WaveformAnalysis(chunk, settings, Alarms(settings.alarms), MotionTracker(), Cues())
        steps: list[Step] = []
        run_alone(analysis.feed(chunk, 0, False, steps))
        for step in [*steps, *analysis.finish(chunk.count / chunk.rate_hz)]:
            for evidence in step.channels if isinstance(step, PendingWindow) else ():
                if evidence.scaled is not None and evidence.dead_share < 0.35:
                    inputs.append(
                        verdict.joined_inputs(evidence, bilstm_logits([evidence.scaled], model_dir)[0])
                    )
                    numbers.append(number)
    return Windows(np.array(inputs), np.array([strips[n].usable for n in numbers]), np.array(numbers))


def holter_strips(data_dir: Path, part: splits.Part) -> Iterator[Strip]:
    """20 s stretches of Holter ECG: as they are, and under noise that is plainly light or plainly heavy."""
    rng = np.random.default_rng(3)
    noise, size = disturbances.NoiseSource(data_dir, part), 20 * RATE_HZ
    for name in splits.MITDB[part]:
        record = corpus.read_record(data_dir / "mitdb" / name)
        signal = condition(record.samples[0], record.rate_hz)[0].astype(float)
        for start in range(0, signal.size - size, size):
            clean = signal[start : start + size]
            height = np.median(np.ptp(disturbances.high_pass(clean, 0.7).reshape(-1, 2 * RATE_HZ), axis=1))
            usable = rng.random() < 0.6
            ratio = rng.uniform(*(_READABLE_RATIOS if usable else _UNREADABLE_RATIOS))
            # Drift and mains filter away, however large they are.
            drift = np.linspace(0, log_uniform(rng, 0.3, 40), size) + log_uniform(rng, 0.1, 3) * np.sin(
                2 * np.pi * rng.uniform(0.1, 0.35) * np.arange(size) / RATE_HZ
            )
            mains = log_uniform(rng, 0.05, 3) * np.sin(
                2 * np.pi * rng.choice([50, 60]) * np.arange(size) / RATE_HZ
            )
            yield Strip(name, clean[None], RATE_HZ)
            clean = clean + height * (drift + mains) * (rng.random() < 0.4)
            yield Strip(name, (clean + ratio * height * noise.draw(rng, size))[None], RATE_HZ, usable)


def labelled_sets(data_dir: Path, part: splits.Part, model_dir: Path | None) -> list[Windows]:
    return [
        windows_of(corpus.cinc2011_strips(data_dir, part), model_dir),
        windows_of(corpus.cinc2017_strips(data_dir, part), model_dir),
        windows_of(list(holter_strips(data_dir, part)), model_dir),
    ]


def fit(sets: Sequence[Windows], used: NDArray[np.bool_] | None = None) -> tuple[NDArray[np.float64], float]:
    """Weights and bias. Each set, and each label within it, counts alike. Inputs not `used` get no weight.

    A strip's label is held against the mean of its windows: a noisy strip may have a clean window.
    """
    spread = np.concatenate([each.inputs for each in sets]).std(axis=0) + 0.05

    def loss(parameters: NDArray[np.float64]) -> float:
        total = _RIDGE * float(parameters[1:] @ parameters[1:])
        for each in sets:
            _, strip, counts = np.unique(each.strip, return_inverse=True, return_counts=True)
            quality = (
                np.bincount(strip, expit(parameters[0] + each.inputs @ (parameters[1:] / spread))) / counts
            )
            usable = np.bincount(strip, each.usable) > 0
            for right in (quality[usable], 1 - quality[~usable]):
                total -= float(np.log(right + 1e-3).mean()) / (2 * len(sets)) if right.size else 0.0
        return total

    allowed = np.ones(len(_SIGNS), bool) if used is None else used
    bounds = [
        (0, 0) if not ok else (0, None) if sign > 0 else (None, 0)
        for sign, ok in zip(_SIGNS, allowed, strict=True)
    ]
    best = minimize(loss, np.zeros(len(_SIGNS) + 1), bounds=[(None, None), *bounds]).x
    return best[1:] / spread, float(best[0])


def train(data_dir: Path, out_dir: Path, own_strips: Sequence[Strip] = ()) -> None:
    sets = labelled_sets(data_dir, "validation", out_dir)
    weights, bias = fit([*sets, windows_of(own_strips, out_dir)] if own_strips else sets)
    np.savez(out_dir / verdict.MODEL_FILE, weights=weights, bias=bias)
