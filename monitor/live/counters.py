"""What the pipelines of a process count about themselves."""

import bisect
import math
from collections import Counter
from itertools import accumulate

_LATENCY_BOUNDS_S = (0.01, 0.025, 0.05, 0.1, 0.15, 0.25, 0.35, 0.5, 0.75, 1.0, 1.5, 2.5, 5.0, 10.0, math.inf)


class Counters:
    def __init__(self) -> None:
        self.rejected: Counter[str] = Counter()
        self.analysis_errors = 0
        # By queue. Each write queue counts its own while it is in use.
        self.dropped = Counter(silent_devices=0)
        self.latency_sum_s = 0.0
        self._latencies = [0] * len(_LATENCY_BOUNDS_S)

    def verdict(self, latency_s: float) -> None:
        self._latencies[bisect.bisect_left(_LATENCY_BOUNDS_S, latency_s)] += 1
        self.latency_sum_s += latency_s

    @property
    def latency_buckets(self) -> list[tuple[float, int]]:
        return list(zip(_LATENCY_BOUNDS_S, accumulate(self._latencies), strict=True))
