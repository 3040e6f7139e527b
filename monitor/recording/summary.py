"""What is worked out when a session ends: its artefacts and its grade."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from monitor.recording.acf_graph import graph_weights

ArtefactRule = Literal["adaptive", "percentile"]


@dataclass(frozen=True, slots=True)
class Artefact:
    start_s: float
    end_s: float


@dataclass(frozen=True, slots=True)
class Grade:
    label: Literal["clean", "noisy"]
    p_noisy: float
    features: tuple[float, float, float]


@dataclass(frozen=True, slots=True)
class HourGrade:
    start_s: float
    end_s: float
    grade: Grade


@dataclass(frozen=True, slots=True, eq=False)
class SessionSummary:
    artefacts: tuple[Artefact, ...]
    weights: NDArray[np.float32]
    is_artefact: NDArray[np.bool_]
    grade: Grade | None
    hours: tuple[HourGrade, ...]


def summarise(
    start_s: ArrayLike,
    end_s: ArrayLike,
    readable: ArrayLike,
    acf: ArrayLike,
    features: ArrayLike,
    window_quality: ArrayLike,
    *,
    model_dir: Path | None = None,
    artefact_rule: ArtefactRule = "adaptive",
) -> SessionSummary:
    starts, ends, trust = (np.asarray(column, np.float64) for column in (start_s, end_s, readable))
    if starts.size == 0:
        return SessionSummary((), np.zeros(0, np.float32), np.zeros(0, bool), None, ())
    weights = graph_weights(np.asarray(acf, np.float32), trust)
    bad = trust < 0.5 if artefact_rule == "adaptive" else weights < np.percentile(weights, 5)
    edges = np.flatnonzero(np.diff(bad, prepend=False, append=False)).reshape(-1, 2)
    artefacts = tuple(Artefact(float(starts[a]), float(ends[b - 1])) for a, b in edges)
    share = float(bad.mean())
    shares = (float(np.asarray(features)[:, 0].mean()), share, share)
    grade = Grade("noisy" if share > 0.2 else "clean", min(1.0, 2.5 * share), shares)
    if ends[-1] < 60:
        return SessionSummary(artefacts, weights.astype(np.float32), bad, None, ())
    hours = (HourGrade(0.0, float(ends[-1]), grade),)
    return SessionSummary(artefacts, weights.astype(np.float32), bad, grade, hours)
