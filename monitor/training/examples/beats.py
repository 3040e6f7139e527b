"""Beats and stretches of rhythm as the models meet them: described from just what is known by then."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from monitor.analysis.beats.detection import Detection
from monitor.analysis.beats.detector import LAG_S
from monitor.analysis.beats.validity import BeatQueue
from monitor.analysis.rhythm.fibrillation import readable_features
from monitor.analysis.rhythm.tracker import PATIENCE_S
from monitor.analysis.signals import Samples
from monitor.training.data.corpus import UNKNOWN
from monitor.training.data.holter import VENTRICULAR
from monitor.training.examples.takes import Take

_WINDOW_S, _HOP_S = 10.0, 5.0


class Beats(NamedTuple):
    features: Samples
    outlines: Samples
    symbols: NDArray[np.str_]
    fibrillation: NDArray[np.int8]
    people: NDArray[np.str_]
    sources: NDArray[np.str_]


class Stretches(NamedTuple):
    """Readable windows that lie wholly inside atrial fibrillation, or wholly outside."""

    features: Samples
    fibrillation: NDArray[np.int_]
    people: NDArray[np.str_]
    sources: NDArray[np.str_]


def gather(takes: Iterable[Take], rng: np.random.Generator) -> tuple[Beats, Stretches]:
    beats: list[tuple[NDArray[Any], ...]] = []
    stretches: list[tuple[NDArray[Any], ...]] = []
    for take in takes:
        doubt = take.source in ("altered", "constructed") and rng.random() < 0.7
        described, windows = _describe(take, _with_doubt(take, rng) if doubt else take.detections)
        for rows, columns in ((described, beats), (windows, stretches)):
            if rows:
                origin = np.full(len(rows), take.person), np.full(len(rows), take.source)
                columns.append((*map(np.array, zip(*rows, strict=True)), *origin))
    return (
        Beats(*map(np.concatenate, zip(*beats, strict=True))),
        Stretches(*map(np.concatenate, zip(*stretches, strict=True))),
    )


def _with_doubt(take: Take, rng: np.random.Generator) -> list[Detection]:
    """The detector knows these people, so it tells their ventricular beats too well. Make it less sure."""
    sureness, blur = rng.uniform(0.3, 1), rng.uniform(0, 1.2)
    of_sinus, of_ventricular = rng.exponential(1.0) - 0.5, 0.5 - rng.exponential(1.2)
    odds = special.logit(np.clip([beat.ventricular for beat in take.detections], 1e-3, 1 - 1e-3))
    odds = sureness * odds + np.where(np.isin(take.symbols, VENTRICULAR), of_ventricular, of_sinus)
    doubted = special.expit(odds + rng.normal(0, blur, odds.size))
    return [replace(beat, ventricular=float(p)) for beat, p in zip(take.detections, doubted, strict=True)]


def _describe(
    take: Take, detections: Sequence[Detection]
) -> tuple[list[tuple[Samples, Samples, str, np.int8]], list[tuple[Samples, int]]]:
    queue, symbols = BeatQueue(), take.symbols.tolist()
    times_s = np.array([beat.time_s for beat in detections])
    beats, windows, end_s = [], [], _WINDOW_S
    for newest, beat in enumerate(detections):
        queue.add(beat)
        next_s = detections[newest + 1].time_s if newest + 1 < len(detections) else np.inf
        beats += [
            (each.features, each.outline, symbols[each.number], take.fibrillation[each.number])
            for each in queue.take(everything=next_s - beat.time_s > PATIENCE_S)
            if symbols[each.number] != "?"
        ]
        while end_s - LAG_S < min(next_s, beat.time_s + 2):
            labels = set(take.fibrillation[np.searchsorted(times_s, end_s - _WINDOW_S) : newest + 1].tolist())
            is_known = len(labels) == 1 and UNKNOWN not in labels and beat.time_s <= end_s - LAG_S
            if is_known and (features := readable_features(queue, end_s - LAG_S)) is not None:
                windows.append((features, labels.pop()))
            end_s += _HOP_S
    return beats, windows
