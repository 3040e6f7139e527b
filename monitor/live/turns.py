"""Who wore a watched device when, and until when they are on a break.

Both are kept on the steady clock, so setting the computer's clock moves no hand-over and renews no break.
"""

import math
from collections.abc import Iterator, Sequence

from drivers.chunk import Chunk
from monitor.model.sessions import SessionRecord
from monitor.model.wearers import Assignment

# If the newest sample is no older than this at a hand-over, all that follows it is the next wearer's.
_IN_FLIGHT_S = 2.0


class Turns:
    """The latest assignments of one device. `now_s` and `wall_s` are one moment on the two clocks."""

    def __init__(self, assignments: Sequence[Assignment], now_s: float, wall_s: float) -> None:
        self.present = assignments[-1]
        self._turns: list[tuple[float, Assignment]] = []  # each with its start on the steady clock
        self._break: tuple[float | None, float] = (None, -math.inf)  # its end on both clocks
        self._reached = -math.inf  # the `from_s` of the latest assignment that has any samples
        self._sampled_s = -math.inf
        self.update(assignments, now_s, wall_s)

    def update(self, assignments: Sequence[Assignment], now_s: float, wall_s: float) -> None:
        known = {assignment.from_s: start_s for start_s, assignment in self._turns}
        if known and now_s - self._sampled_s <= _IN_FLIGHT_S:
            known.setdefault(assignments[-1].from_s, self._sampled_s)
        self._turns = [
            (known.get(each.from_s, now_s - max(wall_s - each.from_s, 0)), each) for each in assignments
        ]
        self.present = assignments[-1]
        wearer = self.present.wearer
        if (until_s := wearer.break_until_s) != self._break[0]:
            # A clock that reads earlier than the break began has been set back, and cannot time it.
            is_timed = until_s is not None and wall_s >= wearer.changed_at_s
            self._break = (until_s, now_s + until_s - wall_s if until_s and is_timed else -math.inf)

    def is_on_break(self, now_s: float, wall_s: float) -> bool:
        return now_s < self._break[1] and self.present.wearer.is_on_break(wall_s)

    def resume_after(self, assigned_at_s: float) -> None:
        """The device's last session was sampled in this assignment, so no later sample is from before it."""
        self._reached = min(assigned_at_s, self.present.from_s)

    def of_session(self, session: SessionRecord) -> Assignment:
        found = (each for _, each in self._turns if each.from_s == session.assigned_at_s)
        return next(found, None) or Assignment(session.device, session.wearer, session.assigned_at_s)

    def split(self, chunk: Chunk, sampled_until_s: float) -> Iterator[tuple[Chunk, Assignment]]:
        """The parts of a chunk, each with the assignment in which it was sampled."""
        start_s = max(sampled_until_s - chunk.count / chunk.rate_hz, self._sampled_s)
        self._sampled_s = max(sampled_until_s, self._sampled_s)
        index = chunk.index
        if self._reached != self.present.from_s:
            for (_, assignment), (until_s, _) in zip(self._turns, self._turns[1:], strict=False):
                end = min(chunk.index + round((until_s - start_s) * chunk.rate_hz), chunk.end_index)
                if assignment.from_s >= self._reached and end > index:
                    self._reached = assignment.from_s
                    yield chunk.part(index, end), assignment
                    index = end
        if index < chunk.end_index:
            self._reached = self.present.from_s
            yield chunk.part(index, chunk.end_index), self.present
