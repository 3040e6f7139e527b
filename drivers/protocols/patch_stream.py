"""One unbroken count of one device's samples: puts its messages in order and remembers what it gave out."""

from array import array
from collections import deque
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from drivers.chunk import Chunk
from drivers.source import Sink

MAX_GAP_S = 3600.0
# Messages that lie this close together, in signal time, may simply have changed places.
NEARBY_S = 10.0
_MAX_WAITING_MESSAGES = 256
_MAX_WAITING_VALUES = 65_536
_REMEMBERED_MESSAGES = 64
# Of so many before those only a fingerprint is kept, which can prove a repeat but not a conflict.
_FINGERPRINTS = 1200
_LARGEST_KEPT_VALUES = 512
_RATE_TOLERANCE = 0.02


@dataclass(slots=True)
class Arrival:
    chunk: Chunk
    at_s: float
    receipt: Any

    @property
    def values(self) -> int:
        return _values_in(self.chunk)

    @property
    def due_s(self) -> float:
        """When to stop waiting for what should have come before this message."""
        return self.at_s + min(max(2 * self.chunk.count / self.chunk.rate_hz, 1.0), 2.0)


def _values_in(chunk: Chunk) -> int:
    return chunk.samples.size + (chunk.acc.samples_mg.size if chunk.acc else 0)


def is_too_much(waiting: list[Arrival]) -> bool:
    return (
        len(waiting) > _MAX_WAITING_MESSAGES
        or sum(arrival.values for arrival in waiting) > _MAX_WAITING_VALUES
    )


def has_same_format(one: Chunk, other: Chunk) -> bool:
    (channels, count), (other_channels, other_count) = one.samples.shape, other.samples.shape
    if not count or not other_count:
        return True
    # Some firmware reports the rate that it measures, which wavers.
    same_rate = abs(one.rate_hz - other.rate_hz) <= _RATE_TOLERANCE * one.rate_hz
    return same_rate and one.unit == other.unit and channels == other_channels


class PatchStream:
    """`label` is the boot that the sink sees. It differs from `boot` when a device has used that twice."""

    def __init__(self, sink: Sink, boot: str, label: str, resume_at: int | None = None) -> None:
        self.boot = boot
        self.label = label
        self.next_index = resume_at or 0
        self.is_open = resume_at is not None  # whether a jump of the index would be a gap in a session
        self.last: Chunk | None = None  # the newest with samples that this process gave out
        self.progress_s = -np.inf
        self.early: list[Arrival] = []
        self._sink = sink
        self._first_digest: dict[tuple[int, int], int] = {}
        self._digests: dict[tuple[int, int], int] = {}
        self._fingerprints = array("q")
        self._gaps: deque[tuple[int, int]] = deque(maxlen=16)
        self._gaps_paid_at_s = -np.inf

    @property
    def saw_its_start(self) -> bool:
        """Whether this process gave out the count's first message, or has just given up on it."""
        return bool(self._first_digest) or any(start == 0 for start, _ in self._gaps)

    def recognises(self, chunk: Chunk) -> bool | None:
        """Whether these very samples were given out under this index. None if that is not remembered."""
        key = (chunk.index, chunk.count)
        digest = self._digests.get(key, self._first_digest.get(key))
        if digest is None:
            is_old = chunk.index < self.next_index
            return (is_old and hash((key, hash(chunk.samples.tobytes()))) in self._fingerprints) or None
        return digest == hash(chunk.samples.tobytes())

    def gave_up_on(self, chunk: Chunk) -> bool:
        return any(start <= chunk.index < end for start, end in self._gaps)

    def allows_gap_before(self, chunk: Chunk, now_s: float) -> bool:
        """Gaps draw on an allowance that refills with time, so many jumps cost no more than one."""
        gap_s = (chunk.index - self.next_index) / (self.last or chunk).rate_hz
        owed_s = max(self._gaps_paid_at_s - now_s, 0.0)
        return not self.is_open or gap_s <= NEARBY_S or gap_s + owed_s <= MAX_GAP_S

    def add(self, arrival: Arrival) -> None:
        if arrival.chunk.index <= self.next_index:
            if self.early:
                self._sink.note("reorder", arrival.chunk.device)
            self._give(arrival.chunk, arrival.at_s)
            self._give_those_in_turn(arrival.at_s)
            return
        self.early.append(arrival)
        self.early.sort(key=lambda waiting: (waiting.chunk.index, waiting.chunk.count))
        while is_too_much(self.early):
            self._skip_gap(arrival.at_s)

    def expire(self, now_s: float) -> None:
        while self.early:
            oldest = min(self.early, key=lambda waiting: waiting.at_s)
            if now_s < oldest.due_s:
                return
            ahead_s = (oldest.chunk.index - self.next_index) / oldest.chunk.rate_hz
            if len(self.early) == 1 and self.progress_s > oldest.at_s and ahead_s > NEARBY_S:
                # The count went on without it. To believe it would make all that follows look old.
                self._sink.reject("stray", self.early.pop().chunk.device)
            else:
                self._skip_gap(min(now_s, oldest.due_s))

    def flush(self) -> None:
        self.expire(np.inf)

    def _skip_gap(self, now_s: float) -> None:
        arrival = self.early.pop(0)
        chunk = arrival.chunk
        gap_s = (chunk.index - self.next_index) / (self.last or chunk).rate_hz
        if not self.allows_gap_before(chunk, now_s) or not has_same_format(self.last or chunk, chunk):
            self._sink.reject("gap_too_long" if gap_s > NEARBY_S else "format_changed", chunk.device)
            return
        if self.is_open or gap_s <= NEARBY_S:
            self._gaps.append((self.next_index, chunk.index))
        if self.is_open and gap_s > NEARBY_S:
            self._gaps_paid_at_s = max(self._gaps_paid_at_s, now_s) + gap_s
        self._give(chunk, arrival.at_s)
        self._give_those_in_turn(arrival.at_s)

    def _give_those_in_turn(self, at_s: float) -> None:
        while self.early and self.early[0].chunk.index <= self.next_index:
            chunk = self.early.pop(0).chunk
            if not has_same_format(self.last or chunk, chunk):
                self._sink.reject("format_changed", chunk.device)
            elif chunk.end_index > self.next_index or (chunk.end and self.is_open):
                self._give(chunk, at_s)
            else:
                self._sink.note("repeat", chunk.device)

    def _give(self, chunk: Chunk, at_s: float) -> None:
        self._remember(chunk)
        if chunk.index < self.next_index:
            chunk = chunk.part(self.next_index, chunk.end_index)
        if not chunk.count and not self.is_open:
            return
        last = self.last or chunk
        if not chunk.count:
            chunk = replace(
                chunk, samples=np.empty((last.channels, 0)), unit=last.unit, channels_off=(), acc=None
            )
        if chunk.boot != self.label or chunk.rate_hz != last.rate_hz:
            chunk = replace(chunk, boot=self.label, rate_hz=last.rate_hz)
        if chunk.count:
            # Only its header is needed, and thousands of large messages must not stay in memory.
            is_large = _values_in(chunk) > _LARGEST_KEPT_VALUES
            self.last = replace(chunk, samples=np.empty((chunk.channels, 1)), acc=None) if is_large else chunk
        self.next_index = chunk.end_index
        self.is_open = not chunk.end
        self.progress_s = max(self.progress_s, at_s)
        self._sink.deliver(chunk)

    def _remember(self, chunk: Chunk) -> None:
        if (count := chunk.count) or chunk.end:
            digests = self._first_digest if chunk.index == 0 and not self._first_digest else self._digests
            digests[chunk.index, count] = hash(chunk.samples.tobytes())
            if len(digests) > _REMEMBERED_MESSAGES:
                oldest = next(iter(digests))
                self._fingerprints.append(hash((oldest, digests.pop(oldest))))
                del self._fingerprints[:-_FINGERPRINTS]
