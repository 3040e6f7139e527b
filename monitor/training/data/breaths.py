"""The public recordings of ECG with marked breaths."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.analysis.breathing.series import SPAN_S
from monitor.training.data import splits
from monitor.training.data.corpus import Strip, require

BREATHING_FILE = "breathing.npz"
_SHORTEST_SPAN_S = 20


class BreathingRecord(NamedTuple):
    source: str
    strip: Strip
    breaths_s: NDArray[np.float64]


def breathing_records(data_dir: Path, part: splits.Part) -> list[BreathingRecord]:
    """Each source's people are dealt out on their own."""
    with np.load(require(data_dir / BREATHING_FILE)) as arrays:
        sources, people, breaths = arrays["source"], arrays["person"], arrays["breaths"]
        parts = {source: splits.dealt(people[sources == source]) for source in set(sources)}
        rows = zip(
            sources,
            people,
            np.split(arrays["steps"], arrays["offsets"][1:-1]),
            arrays["rate_hz"],
            strict=True,
        )
        return [
            BreathingRecord(
                str(source),
                Strip(str(person), np.cumsum(steps, dtype=np.int16)[None] / 1000, float(rate_hz)),
                breaths[breaths[:, 0] == row, 1] / 1000,
            )
            for row, (source, person, steps, rate_hz) in enumerate(rows)
            if parts[source][person] == part
        ]


def marked_rate_per_min(breaths_s: NDArray[np.float64], end_s: float) -> float | None:
    """Of the breaths in the half minute before `end_s`, if they span most of it."""
    inside_s = breaths_s[(breaths_s >= end_s - SPAN_S) & (breaths_s <= end_s)]
    span_s = float(np.ptp(inside_s)) if inside_s.size else 0.0
    return 60 * (inside_s.size - 1) / span_s if span_s >= _SHORTEST_SPAN_S else None
