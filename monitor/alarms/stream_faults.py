"""Whether a device's stream can be believed. One that cannot raises `device_fault`, and shows no numbers."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from drivers.chunk import Chunk
from drivers.source import INDEX_MISTAKE, SECOND_PATCH, SECOND_PATCH_SUFFIX
from monitor.alarms.kinds import KINDS

_OVER_AFTER_S = KINDS["device_fault"].clear_after_s

_NOTED_FAULTS = {
    SECOND_PATCH: (
        "Two patches send under one name, so whose signal this is cannot be told. Give each a name of its "
        f"own. Until then the later one is watched as NAME{SECOND_PATCH_SUFFIX}, if they can be told apart."
    ),
    INDEX_MISTAKE: (
        "Its `index` does not count samples: each message overlaps the last. Set it to the number of "
        "samples taken before the message."
    ),
}
_RESTARTING = (
    "It begins anew with nearly every message. Keep `boot` the same and let `index` count on, or check its "
    "power supply."
)
_FROZEN = "It sends the same samples again and again. Restart the patch, and check its wearer meanwhile."

# So many restarts, spread over a time between these two, are no failing battery.
_RESTARTS, _RESTARTS_WITHIN_S = 6, (2.0, 10.0)

# A living signal never repeats itself exactly. A flat or nearly flat one does, and has alarms of its own.
_LONGEST_REPEAT_S, _FROZEN_AFTER_S = 2.0, 2.0
_MOST_MESSAGES_COMPARED = 64
_FEWEST_LEVELS = 8

# A strap in the cold is 5 % off. Stamps may be whole seconds, and jitter as much as a message's way does.
_RATE_TOLERANCE, _STAMP_ROUNDING_S, _STAMP_JITTER_S = 0.08, 1.1, 0.15
_MARK_EVERY_S = 1.0
_SPANS = (4, 12, 30)  # in marks: a large error shows soon, and a small one later


class _Mark(NamedTuple):
    """One moment of the stream on three clocks."""

    counted_s: float
    stamped_s: float
    arrived_s: float


class StreamFaults:
    """Times are on the steady clock."""

    def __init__(self) -> None:
        self.spoils_rates = False  # the fault would make a rate alarm false
        self._detail, self._seen_at_s = "", -math.inf
        self._restarts_s: deque[float] = deque(maxlen=_RESTARTS)
        self._digests: deque[int] = deque(maxlen=_MOST_MESSAGES_COMPARED)  # the newest first
        self._period, self._repeated_s = 0, 0.0
        self._marks: deque[_Mark] = deque(maxlen=_SPANS[-1] + 1)

    def detail(self, now_s: float) -> str | None:
        """The cause and the cure, or None while there is no fault."""
        return self._detail if now_s - self._seen_at_s < _OVER_AFTER_S else None

    def note(self, event: str, now_s: float) -> None:
        """Takes each link event."""
        if detail := _NOTED_FAULTS.get(event):
            self._found(detail, now_s, spoils_rates=event != SECOND_PATCH)

    def restart(self, now_s: float) -> None:
        """The device has begun a new count."""
        self._marks.clear()
        self._digests.clear()
        self._restarts_s.append(now_s)
        shortest_s, longest_s = _RESTARTS_WITHIN_S
        if len(self._restarts_s) == _RESTARTS and shortest_s <= now_s - self._restarts_s[0] <= longest_s:
            self._found(_RESTARTING, now_s)

    def observe(self, chunk: Chunk, now_s: float, *, is_behind: bool) -> None:
        if chunk.channels:
            self._look_for_repeats(chunk, now_s)
        counted_s = chunk.index / chunk.rate_hz
        if chunk.time_s is None or (self._marks and counted_s - self._marks[-1].counted_s < _MARK_EVERY_S):
            return
        self._marks.append(_Mark(counted_s, chunk.time_s, now_s))
        ratio = self._wrong_pace()
        if ratio and not (is_behind and ratio > 1):
            detail = (
                f"It declares {chunk.rate_hz:g} Hz, but by its time stamps it sends about "
                f"{ratio * chunk.rate_hz:.0f} samples a second. Correct `rate_hz` or `index`, and stamp "
                "samples when they are taken."
            )
            self._found(detail, now_s)
        elif ratio:  # a backlog that is stamped as it is sent looks just the same
            self._marks.clear()

    def _found(self, detail: str, now_s: float, *, spoils_rates: bool = True) -> None:
        self._detail, self._seen_at_s, self.spoils_rates = detail, now_s, spoils_rates

    def _look_for_repeats(self, chunk: Chunk, now_s: float) -> None:
        digest, length_s = hash(chunk.samples.tobytes()), chunk.count / chunk.rate_hz
        period = self._digests.index(digest) + 1 if digest in self._digests else 0
        self._digests.appendleft(digest)
        is_short = period == 1 or 0 < period * length_s <= _LONGEST_REPEAT_S
        self._repeated_s = self._repeated_s + length_s if is_short and period == self._period else 0.0
        self._period = period
        if self._repeated_s >= _FROZEN_AFTER_S and np.unique(chunk.samples).size >= _FEWEST_LEVELS:
            self._found(_FROZEN, now_s)

    def _wrong_pace(self) -> float | None:
        """The seconds counted for each second stamped, if that is steadily wrong and arrivals bear it out."""
        for span in _SPANS:
            if span >= len(self._marks):
                break
            first, middle, last = self._marks[-1 - span], self._marks[-1 - span // 2], self._marks[-1]
            stamped_s = last.stamped_s - first.stamped_s
            gain_s = last.counted_s - first.counted_s - stamped_s
            if abs(gain_s) < _STAMP_ROUNDING_S or stamped_s <= 0:
                continue
            # A clock that is set gains all at once, and a wrong rate in both halves.
            is_steady = _gains(first, middle, gain_s) and _gains(middle, last, gain_s)
            if is_steady and abs(last.arrived_s - first.arrived_s - stamped_s) < abs(gain_s) / 2:
                return 1 + gain_s / stamped_s
        return None


def _gains(first: _Mark, last: _Mark, direction: float) -> bool:
    """Whether the count runs away from the stamps between two marks, in that direction."""
    stamped_s = last.stamped_s - first.stamped_s
    gain_s = (last.counted_s - first.counted_s - stamped_s) * math.copysign(1, direction)
    return gain_s > _RATE_TOLERANCE * stamped_s + _STAMP_JITTER_S
