"""A bounded queue of alarms for one destination, with retries.

- The most urgent kind goes first, so a flood of technical alarms cannot delay an asystole.
- The changes of one kind on one device keep their order: `cleared` never overtakes `raised`.
- A message that fails waits by itself, so one that the receiver chokes on does not hold up the rest.
- A receiver that asks for a pause gets it, but a new emergency is still tried once at once.
- When the queue is full, the oldest message of the least urgent kind is dropped.
"""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

from monitor.alarms.kinds import ALARM_KINDS, KINDS
from monitor.model.alarm_record import AlarmRecord

_log = logging.getLogger(__name__)

_FIRST_RETRY_S = 0.5
_LONGEST_RETRY_S = 15.0
_PAUSE_AFTER_FAILURE_S = 0.1
_LONGEST_PAUSE_S = 300.0


class DeliveryError(Exception):
    """The text is logged and shown, so it must hold no URL or credential."""

    def __init__(self, cause: str, *, retry: bool = True, pause_s: float = 0.0) -> None:
        super().__init__(cause)
        self.retry = retry
        self.pause_s = pause_s  # that the receiver asks for


class Destination(Protocol):
    name: str

    async def deliver(self, record: AlarmRecord) -> None:
        """Return once the receiver has confirmed it, or raise DeliveryError, within a bounded time."""

    async def close(self) -> None: ...


@dataclass(slots=True, eq=False)
class _Letter:
    record: AlarmRecord
    settled: Callable[[], None]
    is_wanted: Callable[[], bool]
    arrived: Callable[[], None]
    queued_s: float
    due_s: float = 0.0
    wait_s: float = _FIRST_RETRY_S

    @property
    def is_new_emergency(self) -> bool:
        return not self.due_s and self.record.state == "raised" and KINDS[self.record.kind].is_emergency


class Outbox:
    def __init__(self, destination: Destination, capacity: int, retry_for_s: float) -> None:
        self.name = destination.name
        self.dropped = 0
        self.failure = ""  # why the latest attempt failed; empty after a success
        self.empty = asyncio.Event()
        self.empty.set()
        self._destination = destination
        self._capacity = capacity
        self._retry_for_s = retry_for_s
        self._by_urgency: dict[str, dict[str, deque[_Letter]]] = {kind: {} for kind in ALARM_KINDS}
        self._size = 0
        self._paused_until_s = 0.0
        self._arrival = asyncio.Event()

    def __len__(self) -> int:
        return self._size

    def put(
        self,
        record: AlarmRecord,
        settled: Callable[[], None],
        is_wanted: Callable[[], bool],
        arrived: Callable[[], None],
    ) -> None:
        line = self._by_urgency[record.kind].setdefault(record.device, deque())
        line.append(_Letter(record, settled, is_wanted, arrived, time.monotonic()))
        self._size += 1
        self.empty.clear()
        if self._size > self._capacity:
            least_urgent = next(lines for lines in reversed(self._by_urgency.values()) if lines)
            self._remove(next(iter(least_urgent.values()))[0])
            self.dropped += 1
        self._arrival.set()

    async def run(self) -> None:
        try:
            while True:
                await self._attempt(await self._next_due())
        finally:
            await self._destination.close()

    async def _next_due(self) -> _Letter:
        while True:
            now_s = time.monotonic()
            soonest_s = now_s + _LONGEST_RETRY_S
            for lines in self._by_urgency.values():
                for line in lines.values():
                    letter = line[0]
                    due_s = 0.0 if letter.is_new_emergency else max(letter.due_s, self._paused_until_s)
                    if due_s <= now_s:
                        return letter
                    soonest_s = min(soonest_s, due_s)
            self._arrival.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(soonest_s - now_s):
                    await self._arrival.wait()

    async def _attempt(self, letter: _Letter) -> None:
        if not letter.is_wanted():
            self._remove(letter)
            return
        try:
            await self._destination.deliver(letter.record)
        except DeliveryError as error:
            self._fail(letter, error)
        except Exception as error:
            # Only the type: a library's message may quote the URL.
            self._fail(letter, DeliveryError(type(error).__name__))
        else:
            if self.failure:
                _log.info("alarms are being sent by %s again", self.name)
            self.failure = ""
            letter.arrived()
            self._remove(letter)
            return
        await asyncio.sleep(_PAUSE_AFTER_FAILURE_S)

    def _fail(self, letter: _Letter, error: DeliveryError) -> None:
        if str(error) != self.failure:
            _log.warning("cannot send alarms by %s: %s", self.name, error)
        self.failure = str(error)
        now_s = time.monotonic()
        self._paused_until_s = max(self._paused_until_s, now_s + min(error.pause_s, _LONGEST_PAUSE_S))
        if error.retry and now_s - letter.queued_s < self._retry_for_s:
            letter.due_s = now_s + letter.wait_s
            letter.wait_s = min(2 * letter.wait_s, _LONGEST_RETRY_S)
        elif self._remove(letter):
            self.dropped += 1

    def _remove(self, letter: _Letter) -> bool:
        """False if it was pushed out of a full queue while it was being sent."""
        lines = self._by_urgency[letter.record.kind]
        line = lines.get(letter.record.device)
        if not line or line[0] is not letter:
            return False
        line.popleft()
        if not line:
            del lines[letter.record.device]
        self._size -= 1
        if not self._size:
            self.empty.set()
        letter.settled()
        return True
