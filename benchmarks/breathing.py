"""The breathing rate, against marked breaths."""

import numpy as np

from benchmarks.analysis import Row, analyse, share
from monitor.training.data import splits
from monitor.training.data.breaths import breathing_records, marked_rate_per_min

_SCORED_FROM_S = 40
_WITHIN_PER_MIN = 3


def rows(part: splits.Part = "test") -> list[Row]:
    errors: dict[str, list[float]] = {"all": []}  # NaN where no rate is shown
    for source, strip, breaths_s in breathing_records(splits.data_dir(), part):
        for window in analyse(strip).windows:
            if window.end_s >= _SCORED_FROM_S and (marked := marked_rate_per_min(breaths_s, window.end_s)):
                for name in ("all", source):
                    errors.setdefault(name, []).append(
                        abs((window.breathing_rate_per_min or np.nan) - marked)
                    )
    table: list[Row] = []
    for name, each in errors.items():
        shown = np.array(each)[np.isfinite(each)]
        right = share((shown <= _WITHIN_PER_MIN).tolist())
        figures = f"{100 * shown.size / len(each):.1f} %; {right}; {shown.mean():.2f}"
        table.append((f"breathing rate, {name}: shown; within 3 a minute there; mean error", figures))
    return table
