"""Heart rate from the intervals that can be trusted. A rate that cannot be is None."""

from collections import deque
from typing import NamedTuple

_STEADY_S = 8.0
_STEP_INTERVALS = 3
_STEP_RATIO = 1.15
_LEAST_TRUSTED_SHARE = 0.6


class Interval(NamedTuple):
    end_s: float
    length_s: float
    trusted: bool


def _rate_bpm(lengths_s: list[float]) -> float:
    return 60 * len(lengths_s) / sum(lengths_s)


class HeartRate:
    def __init__(self) -> None:
        self._intervals: deque[Interval] = deque(maxlen=64)

    def add(self, time_s: float, rr_s: float | None, trusted: bool) -> None:
        if rr_s is not None:
            self._intervals.append(Interval(time_s, rr_s, trusted))

    def current(self, decided_s: float) -> float | None:
        """The mean over 8 s, or over fewer beats where they show a step. Beats are known up to `decided_s`."""
        lengths_s: list[float] = []
        doubtful_s, newest_s = 0.0, 0.0
        for end_s, length_s, trusted in reversed(self._intervals):
            if end_s < decided_s - _STEADY_S:
                break
            if trusted:
                newest_s = newest_s or end_s
                lengths_s.append(length_s)
            else:
                doubtful_s += length_s
        if len(lengths_s) < (2 if sum(lengths_s) > 2.5 else 3):
            return None
        overdue = decided_s - newest_s > min(3.5, max(2.0, 1.6 * max(lengths_s[:2])))
        if overdue or sum(lengths_s) < _LEAST_TRUSTED_SHARE * (sum(lengths_s) + doubtful_s):
            return None
        mean_s = sum(lengths_s) / len(lengths_s)
        latest_s = lengths_s[:_STEP_INTERVALS]
        if max(latest_s) < _STEP_RATIO * min(latest_s) and abs(_rate_bpm(latest_s) * mean_s / 60 - 1) > 0.04:
            return _rate_bpm(latest_s)
        return 60 / mean_s

    def between(self, start_s: float, end_s: float) -> float | None:
        """The mean rate of a window, if trusted intervals cover enough of it."""
        inside = [
            each for each in self._intervals if start_s <= each.end_s - each.length_s and each.end_s <= end_s
        ]
        trusted_s = [each.length_s for each in inside if each.trusted]
        if not trusted_s or sum(trusted_s) < 0.35 * (end_s - start_s):
            return None
        # A doubtful interval of a believable length still counts: leaving it out biases an irregular rhythm.
        shortest_s, longest_s = 0.7 * min(trusted_s), 1.4 * max(trusted_s)
        return _rate_bpm([each.length_s for each in inside if shortest_s < each.length_s < longest_s])

    def over_beats(self, beats: int) -> tuple[float, float] | None:
        """The rate over the last `beats` consecutive beats, trusted or not, and the trusted share of that time."""
        if len(self._intervals) < beats - 1:
            return None
        total_s = trusted_s = 0.0
        for back in range(1, beats):
            _, length_s, trusted = self._intervals[-back]
            total_s += length_s
            trusted_s += length_s * trusted
        return 60 * (beats - 1) / total_s, trusted_s / total_s
