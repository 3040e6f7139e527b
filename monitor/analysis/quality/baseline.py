"""The level that the signal rests at between its waves, by a running median."""

from typing import NamedTuple

import numpy as np

from monitor.analysis.compiled import compiled, inner
from monitor.analysis.signals import RATE_HZ, Samples
from monitor.analysis.vectors import in_order, sum_of

POINTS_PER_S = 8

_STEP = 8  # the median looks at every eighth sample
_REACH = 12  # of those, so many either side: 0.8 s in all, which no QRS and T wave half fill
_STEPS_A_POINT = RATE_HZ // POINTS_PER_S // _STEP
_END_POINTS = _REACH // _STEPS_A_POINT


class Baseline(NamedTuple):
    level_mv: Samples  # at POINTS_PER_S
    waves_mv: float  # the mean interquartile range about it: small if the heart rests between beats


def find_baseline(slow: Samples, mv_per_unit: float) -> Baseline:
    """`slow` is a window less its fast modes."""
    return Baseline(*_level_and_waves(slow, float(mv_per_unit)))


@inner
def _sort_columns(matrix: Samples) -> None:
    """An insertion sort of many at once. It has no branch, so the columns run in vector lanes."""
    for last in range(1, len(matrix)):
        for row in range(last, 0, -1):
            upper, lower = matrix[row - 1], matrix[row]
            for column in range(upper.size):
                first, second = upper[column], lower[column]
                upper[column] = second if second < first else first
                lower[column] = first if second < first else second


@compiled
def _level_and_waves(slow: Samples, mv_per_unit: float) -> tuple[Samples, float]:
    seen = slow[_STEP // 2 :: _STEP]
    points = -(-seen.size // _STEPS_A_POINT)
    around = np.zeros((2 * _REACH + 1, points), np.float32)
    for row in range(len(around)):
        for point in range(points):
            at = point * _STEPS_A_POINT + row - _REACH
            mirrored = min(max(at, -1 - at), 2 * seen.size - 1 - at)
            around[row, point] = seen[mirrored] * mv_per_unit
    _sort_columns(around)
    level, spread = around[_REACH][:points], np.empty(points, np.float32)
    for point in range(points):
        spread[point] = around[_REACH + _REACH // 2, point] - around[_REACH // 2, point]
    # A wave that the window cuts through fills the mirrored half too. So near an end, only
    # what exceeds the height of the larger waves counts as a move of the baseline.
    doubt = in_order(spread)[3 * points // 4]
    for point in range(_END_POINTS):
        for end, inside in ((point, _END_POINTS), (-1 - point, -1 - _END_POINTS)):
            level[end] -= min(max(level[end] - level[inside], -doubt), doubt)
    return level, sum_of(spread) / points
