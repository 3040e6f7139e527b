"""Heart rate from the intervals that can be trusted. A rate that cannot be is None."""

import math
from itertools import pairwise
from statistics import median
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.analysis.compiled import compiled, inner
from monitor.analysis.vectors import in_order

_Floats = NDArray[np.float64]

_KEPT = 72
_STEADY_S = 8.0
_FORGOTTEN_AFTER_S = 7.0
_STEP_INTERVALS = 3
_STEP_RATIO = 1.12
_LEAST_TRUSTED_SHARE = 0.6
_STEADY_RATIO = 1.25  # of a long interval to a short one
_TRUSTED_RUN_SHARE = 0.8  # of its time
_IN_STEP = 0.25  # of the usual interval; over several, the beats' own scatter adds up
_OUT_OF_STEP_RATIO = 1.28
_ALIKE_RATIO, _PATTERN = 1.08, 3  # so many intervals that are so alike are no accident
_MOST_DOUBT = 0.02  # the share of a window's beats that may be both invented and out of step


class Interval(NamedTuple):
    end_s: float
    length_s: float
    trusted: float  # 0 or 1, as are the next two
    suspect: float  # the beat that ends it may be noise
    ventricular: float
    doubt: float  # 0-1, that it is no beat


# Kernels take the intervals as columns, the newest first, with a row for each of those.
_END_S, _LENGTH_S, _TRUSTED, _SUSPECT, _VENTRICULAR, _DOUBT = range(6)


class Runs(NamedTuple):
    """The extreme rates of some runs of beats, and of the trusted ones. Infinite where there is no run.

    A run's rate is its mean, or its median where the latest half agrees with it. The median sees a sudden
    change a few beats before the mean does.
    """

    lowest_bpm: float
    highest_bpm: float
    lowest_trusted_bpm: float
    highest_trusted_bpm: float


@inner
def _total(values: _Floats) -> float:
    total = 0.0
    for value in values:
        total += value
    return total


@inner
def _rate_bpm(lengths_s: _Floats) -> float:
    return 60 * lengths_s.size / _total(lengths_s)


@inner
def _since_step(lengths_s: _Floats) -> _Floats:
    """The newest intervals if they are alike and all older ones lie to one side of them; otherwise all."""
    usual_s, alike = _total(lengths_s[:_STEP_INTERVALS]) / _STEP_INTERVALS, 0
    while alike < lengths_s.size and 1 / _STEP_RATIO < lengths_s[alike] / usual_s < _STEP_RATIO:
        alike += 1
    longer = shorter = True
    for length_s in lengths_s[alike:]:
        longer &= length_s > usual_s * _STEP_RATIO
        shorter &= length_s < usual_s / _STEP_RATIO
    return lengths_s[:alike] if alike >= _STEP_INTERVALS and (longer or shorter) else lengths_s


@compiled
def _current_bpm(intervals: _Floats, count: int, decided_s: float) -> float:
    """0 if there is none."""
    lengths_s, known = np.empty(count), 0
    trusted_s = doubtful_s = newest_s = 0.0
    for i in range(count):
        if intervals[_END_S, i] < decided_s - _STEADY_S:
            break
        if intervals[_TRUSTED, i]:
            newest_s = max(newest_s, intervals[_END_S, i])
            lengths_s[known], known = intervals[_LENGTH_S, i], known + 1
            trusted_s += intervals[_LENGTH_S, i]
        else:
            doubtful_s += intervals[_LENGTH_S, i]
    if known < (2 if trusted_s > 2.5 else 3):
        return 0.0
    overdue = decided_s - newest_s > min(3.5, max(2.0, 1.6 * max(lengths_s[0], lengths_s[1])))
    if overdue or trusted_s < _LEAST_TRUSTED_SHARE * (trusted_s + doubtful_s):
        return 0.0
    return _rate_bpm(_since_step(lengths_s[:known]))


@compiled
def _runs(intervals: _Floats, count: int, size: int, runs: int) -> tuple[float, float, float, float]:
    lowest = lowest_trusted = math.inf
    highest = highest_trusted = -math.inf
    for first in range(min(runs, count - size + 1)):
        lengths_s, half, trusted_s = intervals[_LENGTH_S][first : first + size], (size + 1) // 2, 0.0
        ordered_s = in_order(lengths_s)
        mean_bpm, latest_bpm = _rate_bpm(lengths_s), _rate_bpm(lengths_s[:half])
        median_bpm = 120 / (ordered_s[half - 1] + ordered_s[size - half])
        low, high = min(mean_bpm, max(median_bpm, latest_bpm)), max(mean_bpm, min(median_bpm, latest_bpm))
        lowest, highest = min(lowest, low), max(highest, high)
        for i in range(size):
            trusted_s += lengths_s[i] * intervals[_TRUSTED, first + i]
        # By time alone, two long silences between bursts of noise would make a bradycardia.
        mostly_trusted = _total(intervals[_TRUSTED][first : first + size]) > size / 2
        if mostly_trusted and trusted_s >= _TRUSTED_RUN_SHARE * _total(lengths_s):
            lowest_trusted, highest_trusted = min(lowest_trusted, low), max(highest_trusted, high)
    return lowest, highest, lowest_trusted, highest_trusted


@compiled
def _add(intervals: _Floats, count: int, interval: tuple[float, ...]) -> int:
    """Returns the new count. The length is NaN for a beat without an interval."""
    # Beats from before a long break say nothing of the rate after it.
    if count and interval[_END_S] - intervals[_END_S, 0] > _FORGOTTEN_AFTER_S:
        return 0
    if math.isnan(interval[_LENGTH_S]):
        return count
    for row, value in enumerate(interval):
        for i in range(_KEPT - 1, 0, -1):
            intervals[row, i] = intervals[row, i - 1]
        intervals[row, 0] = value
    # The beats of a ventricular run are seldom sure ones. A lone one may be a T wave with noise on it.
    if count and intervals[_VENTRICULAR, 0] and intervals[_VENTRICULAR, 1]:
        intervals[_SUSPECT, 0] = intervals[_SUSPECT, 1] = 0.0
    return min(count + 1, _KEPT)


@compiled
def _within(intervals: _Floats, count: int, start_s: float, end_s: float) -> tuple[int, int, float, bool]:
    """The first and the end column of the intervals that lie wholly between these times.

    Then the time that the trusted ones among them cover, and whether any is suspect.
    """
    first = end = 0
    for i in range(count):
        first += intervals[_END_S, i] > end_s
        end += intervals[_END_S, i] - intervals[_LENGTH_S, i] >= start_s
    trusted_s, any_suspect = 0.0, False
    for i in range(first, end):
        trusted_s += intervals[_LENGTH_S, i] * intervals[_TRUSTED, i]
        any_suspect |= intervals[_SUSPECT, i] > 0
    return first, end, trusted_s, any_suspect


def _without_intruders(intervals: list[Interval]) -> list[Interval]:
    """In a steady rhythm, beats that may be noise cannot outnumber those that there is time for."""
    sure_s = sorted(b.length_s for a, b in pairwise(intervals) if b.trusted and not (a.suspect or b.suspect))
    if len(sure_s) < 2 or sure_s[-1 - len(sure_s) // 5] > _STEADY_RATIO * sure_s[len(sure_s) // 5]:
        return intervals
    usual_s = median(sure_s)
    kept: list[Interval] = []
    stretch: list[Interval] = []  # from one sure beat to the next
    for each in intervals:
        stretch.append(each)
        if not each.suspect or each is intervals[-1]:
            total_s = sum(part.length_s for part in stretch)
            count = round(total_s / usual_s)
            if 0 < count < len(stretch) and abs(total_s / usual_s - count) < _IN_STEP * count**0.5:
                trusted = any(part.trusted for part in stretch)
                stretch = [each._replace(length_s=total_s / count, trusted=trusted)] * count
            kept += stretch
            stretch = []
    return kept


@inner
def _rests_on_guesses(lengths_s: _Floats, doubts: _Floats) -> bool:
    """An unsure beat changes no rate if it comes on time, or as others do in bigeminy."""
    ordered_s, doubt = in_order(lengths_s), 0.0
    usual_s = (ordered_s[lengths_s.size // 2] + ordered_s[(lengths_s.size - 1) // 2]) / 2
    for i in range(lengths_s.size):
        alike = 0
        for other_s in lengths_s:
            alike += 1 / _ALIKE_RATIO < other_s / lengths_s[i] < _ALIKE_RATIO
        is_on_time = 1 / _OUT_OF_STEP_RATIO < lengths_s[i] / usual_s < _OUT_OF_STEP_RATIO
        doubt += 0.0 if is_on_time or alike >= _PATTERN else doubts[i]
    return doubt > _MOST_DOUBT * lengths_s.size


@compiled
def _mean_bpm(intervals: _Floats, first: int, end: int) -> float:
    """Of these columns, of which some are trusted. 0 if a guess could sway it."""
    lengths_s, trusted = intervals[_LENGTH_S][first:end], intervals[_TRUSTED][first:end]
    if _rests_on_guesses(lengths_s, intervals[_DOUBT][first:end]):
        return 0.0
    shortest_s, longest_s, count, total_s = math.inf, 0.0, 0, 0.0
    for i in range(lengths_s.size):
        if trusted[i]:
            shortest_s, longest_s = min(shortest_s, lengths_s[i]), max(longest_s, lengths_s[i])
    # A doubtful interval of believable length counts too: leaving it out biases an irregular rhythm.
    for length_s in lengths_s:
        if 0.7 * shortest_s < length_s < 1.4 * longest_s:
            count, total_s = count + 1, total_s + length_s
    return 60 * count / total_s


class HeartRate:
    def __init__(self) -> None:
        self._intervals = np.zeros((len(Interval._fields), _KEPT))
        self._count = 0

    def add(
        self,
        time_s: float,
        rr_s: float | None,
        trusted: bool,
        suspect: bool = False,
        ventricular: bool = False,
        doubt: float = 0.0,
    ) -> None:
        length_s = math.nan if rr_s is None else float(rr_s)
        interval = (float(time_s), length_s, 1.0 * trusted, 1.0 * suspect, 1.0 * ventricular, 1.0 * doubt)
        self._count = _add(self._intervals, self._count, interval)

    def current(self, decided_s: float) -> float | None:
        """The mean over 8 s, or over fewer beats that show a step. Beats are known up to `decided_s`."""
        return _current_bpm(self._intervals, self._count, decided_s) or None

    def between(self, start_s: float, end_s: float) -> float | None:
        """The mean rate of a window, if trusted intervals cover enough of it and no guess sways it."""
        first, end, trusted_s, any_suspect = _within(
            self._intervals, self._count, float(start_s), float(end_s)
        )
        if trusted_s < 0.35 * (end_s - start_s):
            return None
        if not any_suspect:
            return _mean_bpm(self._intervals, first, end) or None
        kept = _without_intruders(list(map(Interval._make, reversed(self._intervals.T[first:end].tolist()))))
        return _mean_bpm(np.array(kept).T.copy(), 0, len(kept)) or None

    def over_beats(self, beats: int, newest: int) -> Runs:
        """The runs of `beats` consecutive beats that end at each of the `newest` beats."""
        return Runs(*_runs(self._intervals, self._count, beats - 1, newest))
