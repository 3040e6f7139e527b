"""The damage that has been found in a store: each piece is logged once, and shown for an hour."""

import logging
import threading
import time

_log = logging.getLogger(__name__)

_SHOWN_FOR_S = 3600.0
_MOST_NAMED = 100  # at a time; beyond that, the log would say nothing new
_MOST_SHOWN = 3


class DamageLog:
    """Any thread may use it."""

    def __init__(self) -> None:
        self._found_at_s: dict[str, float] = {}  # by description, oldest first
        self._lock = threading.Lock()

    @property
    def descriptions(self) -> list[str]:
        with self._lock:
            while self._found_at_s:
                oldest, found_at_s = next(iter(self._found_at_s.items()))
                if time.monotonic() - found_at_s <= _SHOWN_FOR_S:
                    break
                del self._found_at_s[oldest]
            return list(self._found_at_s)

    @property
    def problems(self) -> list[str]:
        found = self.descriptions
        more = ["The store has more damage; see the log."] if len(found) > _MOST_SHOWN else []
        return [*found[-_MOST_SHOWN:], *more]

    def note(self, description: str) -> None:
        """`description` says what is damaged, what that costs, and the cure."""
        known = self.descriptions
        if description not in known and len(known) < _MOST_NAMED:
            with self._lock:
                self._found_at_s[description] = time.monotonic()
            _log.error("%s", description)
