"""Gets samples and results into the store, and keeps the monitor going when the store fails.

Samples are written twice. What all devices sent goes into one journal entry a commit, which costs one
sequential write however many devices there are. About every half minute, each session's samples become a
block of their own, which compresses better and can be found by time; the journal then lets them go.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import islice

from drivers.chunk import Chunk
from monitor.live.clock import Clock
from monitor.live.write_queue import WriteQueue
from monitor.store import sample_codec
from monitor.store.archive import Archive, StoreError
from monitor.store.chunks import to_block
from monitor.store.records import JournalEntry, Record, Recovery, SessionRecord

_log = logging.getLogger(__name__)

_COMMIT_EVERY_S = 0.2
_RETRY_EVERY_S = 1.0
_REMIND_EVERY_S = 60.0
# Under the no_data limit: a source that waits on a hung disk must be let go before its patches seem silent.
_HUNG_AFTER_S = 3.0
_BLOCK_AGE_S = 30.0
_BLOCK_VALUES = 32768
_BLOCKS_A_COMMIT = 12


@dataclass(slots=True)
class _Tail:
    describe: Callable[[], SessionRecord]
    began_at_s: float
    first_entry: int
    chunks: list[Chunk] = field(default_factory=list)
    values: int = 0


class Recorder:
    def __init__(self, archive: Archive, clock: Clock, buffer_bytes: float) -> None:
        self.archive = archive
        self.queue = WriteQueue(buffer_bytes)
        self._clock = clock
        self._tails: dict[str, _Tail] = {}  # oldest first
        self._unjournalled: dict[str, list[Chunk]] = {}
        self._journal_has_holes = False
        self._entry_number = 0
        self._trimmed_before = 0
        self._opened = False
        self._failure: str | None = None
        self._complained_at_s = 0.0
        self._writing_since_s: float | None = None
        self._wanted = asyncio.Event()
        self._next_commit = asyncio.Event()

    @property
    def problem(self) -> str | None:
        hung = self._writing_since_s is not None and time.monotonic() - self._writing_since_s > _HUNG_AFTER_S
        if (cause := self._failure or (hung and "the disk does not answer")) is False:
            return None
        fate = "is being lost" if self.queue.dropped.total() else "waits in memory"
        return f"Nothing is being stored: {cause}. Monitoring and alarms go on; new data {fate}."

    async def open(self) -> Recovery | None:
        """None if the store cannot be opened yet: `run` keeps trying."""
        try:
            recovery = await self.archive.recover()
        except StoreError as error:
            self._fail(error)
            return None
        self._opened = True
        return recovery

    def add(self, record: Record) -> None:
        self.queue.add(record)

    def add_samples(self, session_id: str, chunk: Chunk, describe: Callable[[], SessionRecord]) -> None:
        if (tail := self._tails.get(session_id)) is None:
            tail = self._tails[session_id] = _Tail(describe, self._clock.steady(), self._entry_number)
        tail.chunks.append(chunk)
        tail.values += max(chunk.samples.size, 32)
        if self.problem:
            self._journal_has_holes = True
        elif self.archive.journalled:
            self._unjournalled.setdefault(session_id, []).append(chunk)
        if tail.values >= _BLOCK_VALUES:
            self.seal(session_id)

    def tail(self, session_id: str) -> list[Chunk]:
        """The samples that are in no block yet."""
        return tail.chunks if (tail := self._tails.get(session_id)) else []

    def seal(self, session_id: str) -> None:
        """Make a block of the session's newest samples now."""
        if tail := self._tails.pop(session_id, None):
            self._unjournalled.pop(session_id, None)
            self.queue.add(to_block(session_id, tail.chunks))
            self.queue.add(tail.describe())

    def seal_all(self) -> None:
        for session_id in list(self._tails):
            self.seal(session_id)

    async def durable(self) -> None:
        """Return when all so far is stored, or at once when it cannot be."""
        if not self.problem:
            with contextlib.suppress(TimeoutError, StoreError):
                async with asyncio.timeout(_HUNG_AFTER_S):
                    await self.commit()

    async def commit(self) -> None:
        """Return when all so far is stored, however long that takes; raise StoreError if it fails."""
        self._wanted.set()
        await self._next_commit.wait()
        if self._failure:
            raise StoreError(self._failure)

    async def run(self, on_late_recovery: Callable[[Recovery], None]) -> None:
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_COMMIT_EVERY_S):
                    await self._wanted.wait()
            self._wanted.clear()
            committed, self._next_commit = self._next_commit, asyncio.Event()
            try:
                if not self._opened and (recovery := await self.open()):
                    on_late_recovery(recovery)
                if self._opened:
                    await self._write_all()
            except StoreError as error:
                self._fail(error)
            finally:
                committed.set()
            if self._failure:
                await asyncio.sleep(_RETRY_EVERY_S)

    async def _write_all(self) -> None:
        due_s = self._clock.steady() - _BLOCK_AGE_S
        for session_id, tail in list(islice(self._tails.items(), _BLOCKS_A_COMMIT)):
            if tail.began_at_s <= due_s:
                self.seal(session_id)
        await self._drain()
        if self._journal_has_holes or self._failure:
            # What the journal missed is still in the tails. Writing them also proves that the disk works.
            self.seal_all()
            await self._drain()
            if self._failure:
                lost = self.queue.dropped["store_samples"]
                _log.warning("The store works again. Samples that it has lost since the start: %d.", lost)
            self._journal_has_holes, self._failure = False, None
            self.seal_all()

    async def _drain(self) -> None:
        last = False
        while not last:
            batch = self.queue.oldest()
            last = len(batch) == len(self.queue)
            # An entry frees older ones, so it may only go with the last of the blocks that replace them.
            await self._write(batch, self._journal_entry() if last else None)

    def _journal_entry(self) -> JournalEntry | None:
        oldest = next(iter(self._tails.values()), None)
        needed_from = oldest.first_entry if oldest else self._entry_number
        stale = self.archive.journalled and not oldest and self._trimmed_before < needed_from
        if not (self._unjournalled or stale):
            return None
        data = sample_codec.encode(self._unjournalled, quick=True)
        entry = JournalEntry(self._entry_number, self._clock.wall(), data, needed_from)
        # An empty entry only serves to free the rest; the next takes its number and its place.
        self._entry_number += bool(self._unjournalled)
        self._unjournalled, self._trimmed_before = {}, needed_from
        return entry

    async def _write(self, batch: list[Record], entry: JournalEntry | None) -> None:
        if batch or entry:
            self._writing_since_s = time.monotonic()
            try:
                await self.archive.write([*batch, entry] if entry else batch)
            finally:
                self._writing_since_s = None
            self.queue.written(batch)

    def _fail(self, error: StoreError) -> None:
        is_new, self._failure = self._failure is None, str(error)
        self._journal_has_holes, self._unjournalled = True, {}
        if is_new or time.monotonic() - self._complained_at_s > _REMIND_EVERY_S:
            self._complained_at_s = time.monotonic()
            _log.error("%s", self.problem)
