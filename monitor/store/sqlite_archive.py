"""The monitor's way into the SQLite store: one thread writes, another reads, the event loop does neither.

- On a full disk, what an earlier run left is read all the same, and writing begins when there is room.
- On a hung disk, reading and deleting fail within seconds. Only `write` and `recover` wait.
- A bad page has the store rebuilt. Meanwhile calls raise StoreError, or DamagedError if that cannot be done.
"""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable, Coroutine, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

from drivers.errors import ConfigError, InputError
from monitor.store import database, journal, repair
from monitor.store.archive import DamagedError, NoRoomError, StoreError
from monitor.store.damage import DamageLog
from monitor.store.disk_thread import DiskThread
from monitor.store.records import Record, Recovery, StreamEnd
from monitor.store.tables import Tables

_T = TypeVar("_T")
_P = ParamSpec("_P")

# Every commit survives the death of the process. Flushing the disk, against a power cut, is slow.
_FLUSH_EVERY_S = 1.0
_READ_HUNG_AFTER_S, _WRITE_HUNG_AFTER_S = 2.0, 3.0
_CLOSING_S = 5.0
_BETWEEN_REPAIRS_S = 60.0


class Opening(NamedTuple):
    """What a run begins with. Finding it out writes nothing."""

    recovery: Recovery
    unwritten: Sequence[Record]  # what only the journal holds, to be written before that is trimmed
    next_journal_number: int


class SqliteArchive:
    """An `Archive`."""

    def __init__(self, data_dir: Path) -> None:
        self.is_repairing = False
        self._data_dir = data_dir
        self._damage = DamageLog()
        self._lock: database.Connection | None = None
        self._writer: Tables | None = None
        self._reader: Tables | None = None
        self._flushed_at_s = self._repaired_at_s = -math.inf
        self._has_bad_page = False
        self._writing = DiskThread("store-write", _WRITE_HUNG_AFTER_S)
        self._reading = DiskThread("store-read", _READ_HUNG_AFTER_S)
        self.session, self.sessions = self._query(Tables.session), self._query(Tables.sessions)
        self.alarm, self.alarms = self._query(Tables.alarm), self._query(Tables.alarms)
        self.checkpoint, self.grading = self._query(Tables.checkpoint), self._query(Tables.grading)
        self.sample_blocks = self._query(Tables.sample_blocks)
        self.event_blocks = self._query(Tables.event_blocks)

    @property
    def problems(self) -> list[str]:
        """Apart from failing to write, which the `Recorder` reports."""
        hung = ["Nothing can be read from the store: the disk does not answer."] * self._reading.is_hung
        return [*hung, *self._damage.problems]

    def claim(self) -> None:
        """Raise if the directory is wrong or taken. A disk that is merely full is left for `recover`."""
        try:
            self._lock = database.lock(self._data_dir)
        except StoreError as error:
            cause = error.__cause__
            if isinstance(cause, PermissionError | FileExistsError | NotADirectoryError | FileNotFoundError):
                reason = "it is a file" if isinstance(cause, FileExistsError) else cause.strerror
                raise ConfigError(
                    f"cannot use data_dir {self._data_dir}: {reason}; name a directory that you may write to"
                ) from None

    async def claim_unless_hung(self) -> None:
        with contextlib.suppress(StoreError):
            await self._writing.ask(self.claim)

    def close(self) -> None:
        """What a hung disk holds is left open: the store is built to survive that."""

        def close_all() -> None:
            if self._reading.stop(_CLOSING_S):
                self._close_connections()
                if self._lock:
                    self._lock.close()

        self._writing.submit(close_all)
        self._writing.stop(_CLOSING_S)

    async def recover(self) -> Opening:
        return await self._in(self._writing, self._recover)

    async def prepare(self) -> None:
        """Repair the store or open it for writing, if that is still to do. Raises StoreError."""
        if self._has_bad_page and self._may_repair:
            await self._in(self._writing, self._repair)
        if self._writer is None or self._reader is None:
            await self._in(self._writing, self._open)

    async def write(self, records: Sequence[Record]) -> None:
        await self._in(self._writing, lambda: self._write(records))

    async def delete(self, session_id: str) -> None:
        await self._remove(lambda tables: tables.discard(tables.session(session_id).id))

    async def delete_ended_before(self, time_s: float) -> int:
        """Returns the number of sessions deleted."""
        return await self._remove(lambda tables: tables.discard_ended_before(time_s))

    @property
    def _may_repair(self) -> bool:
        return time.monotonic() - self._repaired_at_s >= _BETWEEN_REPAIRS_S

    def _recover(self) -> Opening:
        try:
            return self._open_and_read(is_checked=True)
        except DamagedError:
            self._has_bad_page = True
            if self._may_repair:
                self._repair()
            return self._open_and_read(is_checked=False)

    def _open_and_read(self, *, is_checked: bool) -> Opening:
        try:
            self._open()
        except StoreError:
            if self._reader is None:
                raise
        return self._reading.submit(lambda: _read_opening(self._if_open(self._reader), is_checked)).result()

    def _open(self) -> None:
        """Raises if it cannot be opened for writing, but is then still open for reading if that can be."""

        def reopen() -> None:
            self._close_connections()  # one that reads without room keeps a writer out
            try:
                self._lock = self._lock or database.lock(self._data_dir)
                self._writer = Tables(database.open_writer(self._data_dir), self._damage)
            except StoreError:
                with contextlib.suppress(InputError):
                    self._open_reader()
                raise
            self._open_reader()

        self._reading.submit(reopen).result()  # between two reads

    def _open_reader(self) -> None:
        connection = database.open_reader(self._data_dir)
        self._reader = Tables(connection, self._damage, checks_data=True, on_row=self._reading.note_progress)

    def _close_connections(self) -> None:
        opened, self._reader, self._writer = (self._reader, self._writer), None, None
        for tables in filter(None, opened):
            tables.connection.close()

    def _repair(self) -> None:
        self.is_repairing = True
        try:
            self._lock = self._lock or database.lock(self._data_dir)
            self._reading.submit(self._close_connections).result()
            self._damage.note(f"The store had damage in its pages. {repair.rebuild(self._data_dir)}")
            self._has_bad_page = False
        except StoreError as error:
            cause = (
                "there is no room for a copy of it: make room" if isinstance(error, NoRoomError) else error
            )
            self._damage.note(
                f"The store has damage in its pages, and what needs those pages is lost. The monitor keeps "
                f"trying to rebuild it, but {cause}."
            )
        finally:
            self.is_repairing, self._repaired_at_s = False, time.monotonic()

    def _write(self, records: Sequence[Record]) -> None:
        tables = self._if_open(self._writer)
        flush = time.monotonic() - self._flushed_at_s >= _FLUSH_EVERY_S
        if flush:
            # SQLite would go on writing to a file that has been removed, and report nothing.
            if not (self._data_dir / database.FILE_NAME).exists():
                raise StoreError(f"the store in {self._data_dir} has been removed: restart the monitor")
            tables.connection.keep_reserve()
        tables.connection.execute(f"PRAGMA synchronous = {'FULL' if flush else 'NORMAL'}")
        # Zeroing each page that the journal frees would add half to what is written; it is soon reused.
        tables.connection.execute("PRAGMA secure_delete = FAST")
        try:
            tables.write(records)
        finally:
            tables.connection.execute("PRAGMA secure_delete = ON")
        if flush:
            self._flushed_at_s = time.monotonic()

    def _if_open(self, tables: Tables | None) -> Tables:
        if tables is None:
            raise StoreError(f"the store in {self._data_dir} is not open; the monitor's log gives the cause")
        return tables

    def _query(self, method: Callable[Concatenate[Tables, _P], _T]) -> Callable[_P, Coroutine[Any, Any, _T]]:
        async def read(*arguments: _P.args, **named: _P.kwargs) -> _T:
            with self._explained():
                return await self._reading.ask(
                    lambda: method(self._if_open(self._reader), *arguments, **named)
                )

        return read

    async def _remove(self, discard: Callable[[Tables], _T]) -> _T:
        async def take(step: Callable[[Tables], Any]) -> Any:
            def job() -> Any:
                tables = self._if_open(self._writer)
                return tables.connection.even_if_full(lambda: step(tables))

            with self._explained():
                return await self._writing.ask(job)

        outcome: _T = await take(discard)
        while await take(Tables.sweep):
            pass
        return outcome

    async def _in(self, thread: DiskThread, job: Callable[[], _T]) -> _T:
        """However long it takes."""
        with self._explained():
            return await asyncio.wrap_future(thread.submit(job))

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            with database.explained(self._data_dir):
                yield
        except DamagedError as error:
            self._has_bad_page = True
            if self._may_repair:
                raise StoreError(f"the store in {self._data_dir} is damaged, and is being rebuilt") from error
            raise


def _read_opening(tables: Tables, is_checked: bool) -> Opening:
    """Unchecked, it gives whatever lies before the bad pages."""
    if is_checked:
        repair.check(tables.connection)
    tables.stops_at_bad_pages = not is_checked
    try:
        recovery = tables.recovery()
        tails = journal.read_tails(tables, recovery.unfinished)
        next_number = tables.next_journal_number()
    finally:
        tables.stops_at_bad_pages = False
    ends = {
        device: StreamEnd.of(tails[end.session_id].session) if end.session_id in tails else end
        for device, end in recovery.ends.items()
    }
    recovery = replace(recovery, unfinished=[tail.session for tail in tails.values()], ends=ends)
    return Opening(recovery, journal.replacements(tails), next_number)
