"""Small steps that many kernels share. As loops they compile far sooner than numba's own forms of them."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from monitor.analysis.compiled import inner
from monitor.analysis.signals import Flags, Samples

_Number = TypeVar("_Number", np.float32, np.float64)


@inner
def copy(source: NDArray[Any], target: NDArray[Any]) -> None:
    """To the start of `target`, which may lie earlier in the same array."""
    for i in range(source.size):
        target[i] = source[i]


@inner
def sum_of(values: Samples) -> float:
    total = np.float32(0.0)
    for i in range(values.size):
        total += values[i]
    return float(total)


@inner
def dot(first: Samples, second: Samples) -> float:
    total = np.float32(0.0)
    for i in range(first.size):
        total += first[i] * second[i]
    return float(total)


@inner
def squared_distance(first: Samples, second: Samples) -> float:
    total = np.float32(0.0)
    for i in range(first.size):
        total += (first[i] - second[i]) ** 2
    return float(total)


@inner
def column_squares(matrix: Samples) -> Samples:
    sums = np.zeros(matrix.shape[1], np.float32)
    for i in range(len(matrix)):
        row = matrix[i]
        for j in range(row.size):
            sums[j] += row[j] ** 2
    return sums


@inner
def range_of(values: Samples) -> float:
    high = low = values[0]
    for i in range(values.size):
        high, low = max(high, values[i]), min(low, values[i])
    return float(high - low)


@inner
def in_order(values: NDArray[_Number]) -> NDArray[_Number]:
    """By counting, which has no branch to mispredict and so beats a real sort of a few dozen."""
    ordered = np.empty(values.size, values.dtype)
    for i in range(values.size):
        ordered[i] = -np.inf
    for i in range(values.size):
        value, rank = values[i], 0
        for j in range(values.size):
            rank += values[j] < value
        ordered[rank] = value
    for i in range(1, values.size):  # equal values have shared a place
        ordered[i] = max(ordered[i], ordered[i - 1])
    return ordered


@inner
def lower_median(values: NDArray[np.float64]) -> float:
    """Of a handful of values that are not negative. Of none it is 0."""
    median = 0.0
    for i in range(values.size):
        rank = 0
        for j in range(values.size):
            rank += values[j] < values[i]
        if rank <= (values.size - 1) // 2:
            median = max(median, values[i])
    return median


@inner
def count_flagged(flags: Flags, bits: int) -> int:
    count = 0
    for n in range(flags.size):
        count += (flags[n] & bits) != 0
    return count
