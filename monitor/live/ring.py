"""A watch's newest signal, from all its sessions, and when that came. Live analysis reads only from here."""

import math
from collections import deque
from itertools import takewhile
from typing import NamedTuple

from drivers.chunk import Chunk
from monitor.alarms.arrivals import Arrivals, Timing
from monitor.alarms.finding import ROUNDING_S
from monitor.model.sessions import SessionRecord

RECENT_S = 32.0
_LONGEST_S = 300.0  # of signal that is kept for an analysis that has yet to read it
_ARRIVALS_KEPT = 256
_SAME_ARRIVAL_S = 0.05


class Piece(NamedTuple):
    """A chunk, with its place in watch time."""

    session: SessionRecord
    chunk: Chunk
    end_s: float


class _Message(NamedTuple):
    end_s: float  # watch time; the others are on the steady clock
    due_s: float  # when it would have come without any lag
    arrived_s: float


class Ring:
    """Places in the signal are in watch time."""

    def __init__(self) -> None:
        self.first_s = self.end_s = self.live_end_s = -math.inf
        self.wanted_from_s = math.inf  # what follows this is kept beyond the usual time
        self.timing: Timing = "late"
        self.lag_s = 0.0
        self.paced = False
        self.analysed_s = -math.inf  # how far the watch's analysis can be trusted
        self.analysed_due_s = self._newest_due_s = -math.inf
        # The latest stretch that came in time to be alarmed on.
        self._timely_from_s = self._timely_until_s = -math.inf
        self._pieces: deque[Piece] = deque()
        self._unanalysed: deque[_Message] = deque()

    def resume_at(self, end_s: float, due_s: float) -> None:
        """The signal up to here came before this process began, and is in the store."""
        self.first_s = self.end_s = self.live_end_s = self.analysed_s = end_s
        self.analysed_due_s = self._newest_due_s = due_s

    def append(self, session: SessionRecord, chunk: Chunk, arrivals: Arrivals, now_s: float) -> None:
        self.end_s = end_s = session.watch_time_at(chunk.end_index)
        if arrivals.timing != "late":
            if self.timing != arrivals.timing or arrivals.overdue_s:
                start_s = session.watch_time_at(chunk.index + 1) + arrivals.overdue_s
                self._timely_from_s = min(start_s, end_s)
            self._timely_until_s = end_s
        if arrivals.timing == "live":
            self.live_end_s = end_s
        self.timing, self.lag_s, self.paced = arrivals.timing, arrivals.lag_s, arrivals.paced
        self._newest_due_s = due_s = now_s - arrivals.lag_s
        if self.analysed_due_s == -math.inf:  # its first samples have as long to be analysed as any others
            self.analysed_due_s = now_s
        waiting = self._unanalysed
        if waiting and (len(waiting) >= _ARRIVALS_KEPT or abs(due_s - waiting[-1].due_s) < _SAME_ARRIVAL_S):
            _, due_s, now_s = waiting.pop()
        waiting.append(_Message(end_s, due_s, now_s))
        self._pieces.append(Piece(session, chunk, end_s))
        kept_from_s = min(end_s - RECENT_S, max(self.wanted_from_s, end_s - _LONGEST_S))
        while self._pieces[0].end_s < kept_from_s:
            self.first_s = self._pieces.popleft().end_s

    def holds(self, watch_s: float) -> bool:
        """Whether all from there on is in memory."""
        return watch_s >= self.first_s - ROUNDING_S

    def after(self, watch_s: float) -> list[Piece]:
        """The first may begin before that time."""
        watch_s += ROUNDING_S
        return list(takewhile(lambda piece: piece.end_s > watch_s, reversed(self._pieces)))[::-1]

    def chunks_of(self, session: SessionRecord, index: int) -> list[Chunk]:
        """The first may begin before the index."""
        return [each.chunk for each in self.after(session.watch_time_at(index)) if each.session is session]

    def is_timely(self, watch_s: float) -> bool:
        return self._timely_from_s - ROUNDING_S <= watch_s <= self._timely_until_s + ROUNDING_S

    @property
    def has_been_live(self) -> bool:
        """Whether the timely stretch is more than a delayed one."""
        return self.live_end_s >= self._timely_from_s

    @property
    def waiting_since_s(self) -> float:
        """When the oldest message that is not yet analysed arrived."""
        return self._unanalysed[0].arrived_s if self._unanalysed else math.inf

    def arrived_s(self, watch_s: float) -> float:
        """When the message that reached this time arrived, if that is not yet analysed."""
        message = self._message_reaching(watch_s)
        return message.arrived_s if message else math.inf

    def message_due_s(self, watch_s: float) -> float:
        """Of the message that reached this time, which the live analysis has only now passed."""
        message = self._message_reaching(watch_s)
        return message.due_s if message else self._newest_due_s

    def sampled_s(self, watch_s: float) -> float:
        """When it was sampled, at the latest, if the stream ran in real time."""
        return self._newest_due_s - (self.end_s - watch_s)

    def is_newest_analysed(self, watch_s: float) -> bool:
        """Whether an analysis that has come this far stands in timely signal that no other has passed."""
        return watch_s >= self.analysed_s - ROUNDING_S and self.is_timely(watch_s)

    def analysed_through(self, watch_s: float) -> None:
        if watch_s < self.end_s - ROUNDING_S and not self.is_newest_analysed(watch_s):
            return
        self.analysed_s, self.analysed_due_s = watch_s, self.message_due_s(watch_s)
        while self._unanalysed and self._unanalysed[0].end_s <= watch_s + ROUNDING_S:
            self._unanalysed.popleft()

    def _message_reaching(self, watch_s: float) -> _Message | None:
        return next((each for each in self._unanalysed if each.end_s >= watch_s - ROUNDING_S), None)
