"""Notices two patches that send under one name, and tells their messages apart.

A patch that reboots leaves its old count behind. Two patches show as two counts that both go on, by turns
and at a like pace. The one that was there first keeps the name.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from drivers.protocols.patch_stream import Arrival

# A message belongs to a count if it lies this near, in signal time, to where that should be by now.
_NEAR_S = 3.0
# Messages that changed places around a reboot alternate too, but not this often or for this long.
_FEWEST_TURNS, _SHORTEST_S = 6, 2.0
_LIKE_PACE = 2.0
_MOST_KEPT, _LARGEST_KEPT_VALUES = 64, 1024
_FORGOTTEN_AFTER_S = 60.0


@dataclass(slots=True, eq=False)
class Count:
    """One run of rising indexes."""

    boot: str
    next_index: int
    heard_s: float
    # Its messages since a rival appeared. They may have been refused, and are needed if it proves real.
    kept: deque[Arrival] = field(default_factory=lambda: deque(maxlen=_MOST_KEPT))

    def distance_s(self, arrival: Arrival) -> float:
        """Infinite if the message cannot belong to this count."""
        chunk = arrival.chunk
        ahead_s = (chunk.index - self.next_index) / chunk.rate_hz
        is_near = -_NEAR_S <= ahead_s <= _NEAR_S + arrival.at_s - self.heard_s
        return abs(ahead_s) if is_near and chunk.boot == self.boot else float("inf")

    def keep(self, arrival: Arrival) -> None:
        if arrival.values > _LARGEST_KEPT_VALUES:  # only its place is kept, lest thousands fill the memory
            chunk = arrival.chunk
            arrival = replace(arrival, chunk=replace(chunk, samples=np.empty((chunk.channels, 0)), acc=None))
        self.kept.append(arrival)

    def take_kept(self) -> list[Arrival]:
        arrivals = [arrival for arrival in self.kept if arrival.chunk.count]
        self.kept.clear()
        return arrivals

    @property
    def kept_s(self) -> float:
        first, last = self.kept[0].chunk, self.kept[-1].chunk
        return (last.end_index - first.index) / last.rate_hz

    @property
    def began_at_s(self) -> float | None:
        """The time of index 0, by its stamps."""
        last = self.kept[-1].chunk
        return None if last.time_s is None else last.time_s - last.index / last.rate_hz


class Twins:
    """The counts that come under one name."""

    def __init__(self, first: Arrival) -> None:
        self.first = self._latest = Count(first.chunk.boot, first.chunk.index, first.at_s)
        self.second: Count | None = None  # once it is sure to be another patch
        self._rival: Count | None = None  # until then
        self._turns = 0

    def take(self, arrival: Arrival, is_repeat: Callable[[Arrival], bool]) -> Count | None:
        """The count that a message belongs to. None for one that says nothing of that."""
        chunk, count = arrival.chunk, self.first
        if self._rival or chunk.boot != count.boot or chunk.index != count.next_index:
            if self.second and arrival.at_s - self.second.heard_s > _FORGOTTEN_AFTER_S:
                self.second = None
            counts = filter(None, (self.first, self._rival, self.second))
            count = min(counts, key=lambda each: each.distance_s(arrival))
            belongs = count.distance_s(arrival) < float("inf")
            if not (belongs and count is self.second) and (not chunk.count or is_repeat(arrival)):
                return None
            if not belongs:
                count = self._begin_rival(arrival)
        count.next_index, count.heard_s = max(count.next_index, chunk.end_index), arrival.at_s
        if self._rival and count is not self.second:
            count.keep(arrival)
            self._turns, self._latest = self._turns + (count is not self._latest), count
            if len(count.kept) == _MOST_KEPT:  # the other has long been silent
                self.first, self._rival = count, None
                count.kept.clear()
        return count

    def has_found_second(self, second_boot: str | None) -> bool:
        """True once for each. `second_boot` is the one that had the second name before, if any."""
        first, rival = self.first, self._rival
        if rival is None or self._turns < _FEWEST_TURNS:
            return False
        shorter_s, longer_s = sorted((first.kept_s, rival.kept_s))
        if shorter_s < _SHORTEST_S or longer_s > _LIKE_PACE * shorter_s or _is_one_patch(first, rival):
            return False
        is_swapped = first.boot == second_boot != rival.boot
        self.first, self.second, self._rival = (rival, first, None) if is_swapped else (first, rival, None)
        return True

    def _begin_rival(self, arrival: Arrival) -> Count:
        """Of the two counts so far, the one that was heard last stays."""
        self.first = self._latest = self._latest if self._rival else self.first
        self.first.kept.clear()
        self._rival, self._turns = Count(arrival.chunk.boot, arrival.chunk.index, arrival.at_s), 0
        return self._rival


def _is_one_patch(one: Count, other: Count) -> bool:
    """A patch may send what it has buffered beside its newest samples. Its stamps then agree on its start."""
    one_s, other_s = one.began_at_s, other.began_at_s
    return one.boot == other.boot and one_s is not None and other_s is not None and abs(one_s - other_s) < 1
