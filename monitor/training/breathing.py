"""Trains the breathing network: on BIDMC at many speeds, and on drawn series for the rates that it lacks."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from monitor.analysis.breathing.rate import BREATHING
from monitor.analysis.breathing.series import (
    RATES_PER_MIN,
    RR_S,
    SERIES,
    SPAN_S,
    TIME_S,
    BeatRows,
    BeatSeries,
    spectra_of,
)
from monitor.analysis.signals import Samples
from monitor.training.data.breaths import breathing_records, marked_rate_per_min
from monitor.training.examples.core_run import detections_in
from monitor.training.examples.rhythms import log_uniform
from monitor.training.loop import optimise
from monitor.training.networks import export
from monitor.training.networks.breathing import BreathingNetwork

STEPS = 4000
_BATCH = 128
_SOURCE = "bidmc"  # the others' terms allow only scoring
_RECORDED, _DRAWN = 25_000, 25_000
_LABEL_SPREAD_PER_MIN = 0.8
# A window is cut while its last second's beats are still undecided.
_UNDECIDED_S = 1.0

_Example = tuple[Samples | None, float | None]  # spectra, and the rate; NaN for none at all


def _recorded(rng: Generator, rows: BeatRows, breaths_s: NDArray[np.float64]) -> _Example:
    """Played faster or slower, and at times with noise on some series."""
    stretch, rows = log_uniform(rng, 0.7, 1.7), rows.copy()
    rows[:, [TIME_S, RR_S]] *= stretch
    if rng.random() < 0.5:
        swings = np.abs(np.diff(rows[:, RR_S:], axis=0)).mean(axis=0) * rng.exponential(0.7, SERIES)
        rows[:, RR_S:] += swings * rng.standard_normal((len(rows), SERIES))
    end_s = rng.uniform(SPAN_S, max(SPAN_S, rows[-1, TIME_S]))
    known = rows[rows[:, TIME_S] < end_s - _UNDECIDED_S]
    return spectra_of(known, end_s), marked_rate_per_min(breaths_s * stretch, end_s)


def _drawn(rng: Generator) -> _Example:
    """Uneven breaths, beside the slower waves of blood pressure. Some wearers' beats show neither."""
    rate_per_min = log_uniform(rng, 5, 45) if rng.random() < 0.6 else rng.uniform(8, 24)
    lengths_s = 60 / rate_per_min * np.exp(log_uniform(rng, 0.02, 0.25) * rng.standard_normal(60))
    breaths_s = np.cumsum(lengths_s) - 2.5 * lengths_s[0] - 10 * rng.random()
    rr_s = 60 / rng.uniform(max(45, 2 * rate_per_min), 150)
    times_s = np.arange(rng.random() * rr_s, SPAN_S - _UNDECIDED_S, rr_s)
    turns = np.interp(times_s, breaths_s, np.arange(breaths_s.size))[:, None]
    depths = np.exp(rng.uniform(0, 0.35) * rng.standard_normal(breaths_s.size))[turns.astype(int)]
    phases = 2 * np.pi * (turns + 0.1 * rng.standard_normal(SERIES))
    breath = depths * (np.sin(phases) + rng.uniform(0, 0.6) * np.sin(2 * phases + rng.uniform(0, 6.3)))
    shows = rng.random(SERIES) < rng.choice([0, 0.4, 0.8, 1, 1])
    shows[0] |= rng.random() < 0.3
    swings = shows * log_uniform(rng, 0.01, 0.1) * np.exp(0.6 * rng.standard_normal(SERIES))
    noise = rng.standard_normal((times_s.size, SERIES)) + rng.random() * rng.standard_normal(
        (times_s.size, 1)
    )
    noise += rng.uniform(0, 0.6) * rng.standard_normal((times_s.size, SERIES)).cumsum(axis=0)
    series = swings * breath + noise * log_uniform(rng, 0.001, 0.04) * np.exp(
        0.5 * rng.standard_normal(SERIES)
    )
    pressure_wave = np.sin(2 * np.pi * rng.uniform(0.06, 0.13) * times_s + rng.uniform(0, 6.3))
    series[:, 0] += pressure_wave * rng.exponential(0.02) * (rng.random() < 0.6)
    rows = np.column_stack([times_s, series + 1])
    rows[:, RR_S] *= rr_s
    return spectra_of(rows, SPAN_S), marked_rate_per_min(breaths_s, SPAN_S) if shows.any() else np.nan


def _examples(data_dir: Path, model_dir: Path | None, rng: Generator) -> Iterator[_Example]:
    people = []
    for source, strip, breaths_s in breathing_records(data_dir, "train"):
        if source == _SOURCE:
            beats = detections_in(strip.samples, strip.rate_hz, model_dir)
            (series := BeatSeries(len(beats))).add(beats)
            people += [(series.rows, breaths_s)] if len(series.rows) > SPAN_S else []
    yield from (_recorded(rng, *people[number % len(people)]) for number in range(_RECORDED))
    yield from (_drawn(rng) for _ in range(_DRAWN))


def _target(rate_per_min: float) -> NDArray[np.float64]:
    """A chance for each rate. Without any breathing to see, all are alike."""
    weights = (
        np.nan_to_num(np.exp(-0.5 * ((RATES_PER_MIN - rate_per_min) / _LABEL_SPREAD_PER_MIN) ** 2)) + 1e-9
    )
    return np.asarray(weights / weights.sum())


def train(data_dir: Path, out_dir: Path, steps: int = STEPS) -> None:
    torch.manual_seed(7)
    rng = np.random.default_rng(7)
    known = [(each, rate) for each, rate in _examples(data_dir, out_dir, rng) if each is not None and rate]
    spectra = torch.from_numpy(np.array([each for each, _ in known]))
    targets = torch.from_numpy(np.array([_target(rate) for _, rate in known], np.float32))
    network = BreathingNetwork()

    def batch_loss() -> Tensor:
        rows = torch.randint(len(known), (_BATCH,))
        return functional.cross_entropy(network.logits(spectra[rows]).float(), targets[rows])

    for _ in optimise(network, batch_loss, steps, 1e-2, "Breathing network"):
        pass
    export.save(network, BREATHING, out_dir)
