"""A device's sample rate as the host's clock sees it."""

import statistics
from collections import deque

_MARK_EVERY_S = 0.25
_MARKS = 120
_SHORTEST_SPAN_S = 1.0
_SHORTEST_JUDGED_SPAN_S = 4.0
_PRECISE_SPAN_S = 20.0


class RateMeter:
    """The median slope of samples over arrival time, which bursts and stalls do not move."""

    def __init__(self, nominal_hz: float) -> None:
        self._nominal_hz = nominal_hz
        self._marks: deque[tuple[float, int]] = deque(maxlen=_MARKS)
        self.measured_hz = nominal_hz
        self.best_hz = nominal_hz  # the measured rate once it is better than the nominal one
        self.disagrees = False

    def add(self, arrival_s: float, samples: int, afresh: bool) -> None:
        if afresh:
            self._marks.clear()
        if self._marks and arrival_s - self._marks[-1][0] < _MARK_EVERY_S:
            return
        self._marks.append((arrival_s, samples))
        span_s = arrival_s - self._marks[0][0]
        if span_s < _SHORTEST_SPAN_S:
            return
        marks = list(self._marks)
        pairs = zip(marks, marks[len(marks) // 2 :], strict=False)
        self.measured_hz = statistics.median((n1 - n0) / (t1 - t0) for (t0, n0), (t1, n1) in pairs)
        if span_s < _SHORTEST_JUDGED_SPAN_S:
            return
        # The bound tightens as the span grows; it is halved to take a warning back.
        bound = (0.01 + 0.2 / span_s) * (0.5 if self.disagrees else 1.0)
        self.disagrees = abs(self.measured_hz / self._nominal_hz - 1) > bound
        if self.disagrees or span_s >= _PRECISE_SPAN_S or self.best_hz != self._nominal_hz:
            self.best_hz = self.measured_hz
