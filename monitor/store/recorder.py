"""Empties the write queue into SQLite, and keeps the monitor going when the disk fails.

Samples are written twice. What all devices sent goes into one journal entry a commit, which costs one
sequential write however many devices there are. About every half minute, each session's samples become a
block of their own, which compresses better and can be found by time; the journal then lets them go.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Iterator
from itertools import islice

from monitor.clock import Clock
from monitor.store import sample_codec
from monitor.store.archive import DamagedError, StoreError
from monitor.store.records import JournalEntry, Record, Recovery
from monitor.store.sqlite_archive import Opening, SqliteArchive
from monitor.store.write_queue import WriteQueue

_log = logging.getLogger(__name__)

_COMMIT_EVERY_S = 0.2
_RETRY_EVERY_S = 1.0
_REMIND_EVERY_S = 60.0
# Under the no_data limit: a source that waits on a hung disk must be let go before its patches seem silent.
_HUNG_AFTER_S = 3.0
_LONGEST_OPENING_S = 10.0  # monitoring then begins without what the store remembers
_BLOCK_AGE_S = 30.0
_BLOCKS_A_COMMIT = 12
_BATCH_BYTES = 4 << 20


class Recorder:
    """The `Writer` of one machine."""

    def __init__(self, archive: SqliteArchive, clock: Clock, buffer_bytes: float) -> None:
        self.archive = archive
        self.queue = WriteQueue(buffer_bytes)
        self._clock = clock
        self._entry_number = self._trimmed_before = 0
        self._opened = False
        self._opening: asyncio.Task[Opening] | None = None
        self._failure: str | None = None
        self._complained_at_s = 0.0
        self._writing_since_s: float | None = None
        self._wanted = asyncio.Event()
        self._next_commit = asyncio.Event()

    @property
    def failure(self) -> str | None:
        hung = self._writing_since_s is not None and time.monotonic() - self._writing_since_s > _HUNG_AFTER_S
        if hung and self.archive.is_repairing:
            return "the store is being rebuilt"
        return self._failure or ("the disk does not answer" if hung else None)

    async def open(self) -> Recovery | None:
        """None if the store cannot be opened yet: `run` keeps trying."""
        opening = self._opening = self._opening or asyncio.create_task(self.archive.recover())
        await asyncio.wait([opening], timeout=_LONGEST_OPENING_S)
        if not opening.done():
            self._fail(StoreError("the store is still being opened or rebuilt, or the disk does not answer"))
            return None
        self._opening = None
        try:
            recovery, unwritten, self._entry_number = opening.result()
        except StoreError as error:
            self._fail(error)
            return None
        for record in unwritten:
            self.queue.add(record)
        self._opened = True
        return recovery

    async def durable(self) -> None:
        if not self.failure:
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
                    with self._waiting_for_disk():
                        await self.archive.prepare()
                    await self._write_all()
            except StoreError as error:
                self._fail(error)
            finally:
                committed.set()
            if self._failure:
                await asyncio.sleep(_RETRY_EVERY_S)

    async def _write_all(self) -> None:
        queue, due_s = self.queue, self._clock.steady() - _BLOCK_AGE_S
        for session_id, tail in list(islice(queue.tails.items(), _BLOCKS_A_COMMIT)):
            if tail.began_at_s <= due_s:
                queue.seal(session_id)
        while len(batch := queue.oldest(_BATCH_BYTES)) < len(queue):
            await self._write(batch)
        # An entry frees older ones, so it may only go with the last of the blocks that replace them.
        await self._write_with_journal(batch)
        if self._failure:
            lost = queue.dropped["store_samples"]
            _log.warning("The store works again. Samples that it has lost since the start: %d.", lost)
            self._failure = None

    async def _write_with_journal(self, batch: list[Record]) -> None:
        tails, grown, number = self.queue.tails, self.queue.grown, self._entry_number
        new = {key: tail.chunks[tail.journalled :] for key, tail in grown.items()}
        needed_from = int(min([number, *(oldest.first_entry for oldest in islice(tails.values(), 1))]))
        if not new and (tails or needed_from <= self._trimmed_before):
            await self._write(batch)
            return
        counts = [(key, tail, len(tail.chunks)) for key, tail in grown.items()]
        data = sample_codec.encode(new, quick=True)
        await self._write([*batch, JournalEntry(number, self._clock.wall(), data, needed_from)])
        for key, tail, count in counts:
            tail.journalled, tail.first_entry = count, min(tail.first_entry, number)
            if grown.get(key) is tail and count == len(tail.chunks):
                del grown[key]
        # An empty entry only serves to free the rest; the next takes its number and its place.
        self._entry_number, self._trimmed_before = number + bool(new), needed_from

    async def _write(self, batch: list[Record]) -> None:
        if not batch:
            return
        try:
            with self._waiting_for_disk():
                await self.archive.write(batch)
        except DamagedError:  # and it cannot be repaired just now
            if len(batch) == 1:
                self.queue.drop(batch[0])
                return
            for record in batch:  # so that a bad page costs only the records that need it
                await self._write([record])
        self.queue.written(batch)

    @contextlib.contextmanager
    def _waiting_for_disk(self) -> Iterator[None]:
        self._writing_since_s = time.monotonic()
        try:
            yield
        finally:
            self._writing_since_s = None

    def _fail(self, error: StoreError) -> None:
        is_new, self._failure = self._failure is None, str(error)
        if is_new or time.monotonic() - self._complained_at_s > _REMIND_EVERY_S:
            self._complained_at_s = time.monotonic()
            _log.error("Nothing is being stored: %s. Monitoring and alarms go on.", error)
