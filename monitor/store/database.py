"""Opening the SQLite file: its privacy, its format, and the lock that keeps a second monitor out.

Reading needs no room on the disk. Opening for writing, and deleting, take theirs from the `reserve`.
"""

import contextlib
import errno
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from drivers.errors import ConfigError, InputError
from monitor.store import reserve, schema
from monitor.store.archive import DamagedError, NoRoomError, StoreError
from monitor.store.pages import PAGE_BYTES, open_pages, text_or_bytes

_T = TypeVar("_T")

FILE_NAME = "patchwatch.db"
REPAIR = "stop the monitor and run `patchwatch sessions repair`, or restore a backup"
_LOCK_NAME = "monitor.lock"
_TURN_NAME = "write.lock"
_IMMUTABLE = "immutable=1"  # needs no scratch file, and sees no log
_BUSY_S = 10.0
_LARGEST_IDLE_WAL_BYTES = 32 << 20
_FEWEST_RESERVED_PAGES = 32
_ROOM_FOR_INDEX_BYTES = 64 << 10
_NO_ROOM = (
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR_WRITE,
    sqlite3.SQLITE_IOERR_FSYNC,
    sqlite3.SQLITE_IOERR_SHMSIZE,
)
# Too large to copy, and no migration has changed their columns.
_READ_IN_PLACE = ("sample_blocks", "event_blocks", "gradings", "journal")


@contextlib.contextmanager
def explained(data_dir: Path) -> Iterator[None]:
    """Turn a failure of SQLite or of the disk into a line for the user."""
    try:
        yield
    except UnicodeDecodeError as error:  # of SQLite's complaint, which quotes the schema
        raise DamagedError(f"the store in {data_dir} is damaged (its schema is garbled): {REPAIR}") from error
    except (sqlite3.Error, OSError) as error:
        cause, code = error.strerror if isinstance(error, OSError) else error, _code(error)
        if code & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            raise DamagedError(f"the store in {data_dir} is damaged ({cause}): {REPAIR}") from error
        is_full = code in _NO_ROOM or getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
        raise (NoRoomError if is_full else StoreError)(
            f"cannot use the store in {data_dir}: {cause}; check that the disk has room and can be written"
        ) from error


class Connection(sqlite3.Connection):
    def __init__(self, path: Path, options: str = "mode=rw", busy_s: float = _BUSY_S) -> None:
        self.address = address = f"{path.absolute().as_uri()}?{options}"
        super().__init__(address, timeout=busy_s, isolation_level=None, check_same_thread=False, uri=True)
        self.text_factory = text_or_bytes  # damaged text must not end a query
        self.data_dir = path.parent
        self.turn: Connection | None = None  # a writer's lock
        self.reserved_pages = _FEWEST_RESERVED_PAGES

    def close(self) -> None:
        super().close()
        if self.turn:
            self.turn.close()

    def pragma(self, name: str) -> int:
        return int(self.execute(f"PRAGMA {name}").fetchone()[0])

    @contextlib.contextmanager
    def writing_turn(self) -> Iterator[None]:
        """One writer at a time, also for the checkpoint that follows a commit.

        Up to SQLite 3.51.2, a commit beside another connection's checkpoint can lose pages of the log. A
        monitor has one writing connection, but a command that deletes or analyses beside it has another.
        """
        assert self.turn
        if self.turn.in_transaction:
            yield
            return
        self.turn.execute("BEGIN EXCLUSIVE")
        try:
            yield
        finally:
            self.turn.rollback()

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Or part of the one that is under way. A failure is `explained`."""
        if self.in_transaction:
            yield
            return
        with explained(self.data_dir), self.writing_turn() if self.turn else contextlib.nullcontext(), self:
            self.execute("BEGIN IMMEDIATE" if self.turn else "BEGIN")
            yield

    def keep_reserve(self) -> None:
        """Top it up, and keep the log so short that the reserve has room to copy it into the store."""
        with self.writing_turn():
            reserve.top_up(self.data_dir, self.pragma("page_count") * PAGE_BYTES)
        self.reserved_pages = max(reserve.held_bytes(self.data_dir) // PAGE_BYTES, _FEWEST_RESERVED_PAGES)
        self.execute(f"PRAGMA wal_autocheckpoint = {self.reserved_pages // 2}")

    def even_if_full(self, step: Callable[[], _T]) -> _T:
        """Take a step that frees room, with the reserve if there is no other."""
        with contextlib.suppress(NoRoomError), explained(self.data_dir):
            return step()
        with explained(self.data_dir), self.writing_turn(), reserve.spent(self.data_dir) as freed_bytes:
            # Zeroing what is deleted would take as much room in the log as it had in the store.
            self.executescript("PRAGMA secure_delete = FAST; PRAGMA wal_autocheckpoint = 0")
            try:
                self._empty_log(freed_bytes)
                return step()
            finally:
                self.execute("PRAGMA secure_delete = ON")
                self.execute(f"PRAGMA wal_autocheckpoint = {self.reserved_pages // 2}")
                self._empty_log(freed_bytes)

    def _empty_log(self, freed_bytes: int) -> None:
        """Only if the store has room for it: an attempt that fails would use up what there is."""
        growth_bytes = self.pragma("page_count") * PAGE_BYTES - (self.data_dir / FILE_NAME).stat().st_size
        # Room that is set aside for root does not show as free.
        if growth_bytes <= max(shutil.disk_usage(self.data_dir).free, freed_bytes // 2):
            with contextlib.suppress(NoRoomError), explained(self.data_dir):
                self.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()


def check_format(data_dir: Path) -> int:
    """The format of the store, 0 if there is none. It raises, having changed nothing, if it is not ours."""
    path = data_dir / FILE_NAME
    with explained(data_dir):
        if not path.exists():
            return 0
        try:
            # Without a write-ahead log to consult, `immutable` spares the directory even a scratch file.
            with contextlib.closing(_open_to_read(path, "mode=ro" if _has_log(path) else _IMMUTABLE)) as db:
                found, owner = db.pragma("user_version"), db.pragma("application_id")
                foreign = owner != schema.APPLICATION_ID and (
                    owner or db.execute("SELECT 1 FROM sqlite_master").fetchone()
                )
        except DamagedError as error:
            if _code(error.__cause__) != sqlite3.SQLITE_NOTADB:
                raise
            found, foreign = 0, True
        if foreign and _has_our_tables(path):
            raise DamagedError(f"the store in {data_dir} is damaged (its header is garbled): {REPAIR}")
    if foreign:
        raise InputError(f"{path} is not a patchwatch store: move it away or choose another data_dir")
    if found > len(schema.MIGRATIONS):
        raise InputError(
            f"{path} has format {found}, from a newer release; this one reads up to format "
            f"{len(schema.MIGRATIONS)}: upgrade patchwatch or choose another data_dir"
        )
    return found


def open_writer(data_dir: Path) -> Connection:
    """Creates the store or brings it up to date."""
    found = check_format(data_dir)
    return _with_reserve_if_full(data_dir, lambda: _open_writer(data_dir, found))


def open_turn(data_dir: Path) -> Connection:
    """Whoever holds an exclusive transaction on it may write to the store."""
    turn = Connection(private_file(data_dir, _TURN_NAME))
    turn.execute("PRAGMA journal_mode = OFF")
    return turn


def open_reader(data_dir: Path) -> Connection:
    """In the newest format. An older store is brought up to date, in memory if it cannot be written."""
    is_old = 0 < check_format(data_dir) < len(schema.MIGRATIONS)
    if is_old:
        with contextlib.suppress(StoreError):
            open_writer(data_dir).close()
            is_old = False
    connection = open_unchanged(data_dir)
    with explained(data_dir):
        if is_old:
            connection = _migrated_in_memory(connection)
        connection.execute("PRAGMA query_only = ON")
    return connection


def open_unchanged(data_dir: Path) -> Connection:
    """In the format that it has."""
    if not check_format(data_dir):
        raise InputError(f"there is no store in {data_dir}: give the monitor's --data-dir, or its -c FILE")
    path = data_dir / FILE_NAME
    # A copy on read-only media has no monitor writing to it, and no room for SQLite's scratch files.
    frozen = not os.access(data_dir, os.W_OK) and not _has_log(path)
    return _open_to_read(path, _IMMUTABLE if frozen else "mode=rw")


def is_locked(data_dir: Path) -> bool:
    """Whether a monitor is known to run on it. Nothing is created."""
    try:
        if os.access(data_dir / _LOCK_NAME, os.F_OK):
            lock(data_dir).close()
    except (ConfigError, InputError) as error:
        return isinstance(error, ConfigError)
    return False


def lock(data_dir: Path) -> Connection:
    """Held until it is closed or the process dies. SQLite's own lock serves, as it works everywhere."""
    with contextlib.suppress(DamagedError):  # the holder may repair it
        check_format(data_dir)
    with explained(data_dir):
        holder = Connection(private_file(data_dir, _LOCK_NAME), busy_s=0.5)
        try:
            holder.execute("PRAGMA journal_mode = OFF")
            holder.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            holder.close()
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            raise ConfigError(
                f"another patchwatch is already using data_dir {data_dir}: stop it, or give this one its own"
            ) from None
    return holder


def private_file(data_dir: Path, name: str) -> Path:
    """SQLite gives its scratch files the mode of this one."""
    data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
    # Exclusively: closing a second descriptor of an open database would drop this process's locks on it.
    with contextlib.suppress(FileExistsError):
        (data_dir / name).touch(mode=0o600, exist_ok=False)
    return data_dir / name


def _open_writer(data_dir: Path, found_format: int) -> Connection:
    with contextlib.ExitStack() as on_failure:
        connection = Connection(private_file(data_dir, FILE_NAME))
        on_failure.callback(connection.close)
        connection.turn = open_turn(data_dir)
        if not found_format:
            connection.execute("PRAGMA auto_vacuum = INCREMENTAL")
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute(f"PRAGMA journal_size_limit = {_LARGEST_IDLE_WAL_BYTES}")
        connection.execute("PRAGMA secure_delete = ON")
        connection.execute("PRAGMA fullfsync = ON")  # macOS's fsync stops at the drive's cache
        # In one transaction, so that a store is never left between two formats. Also if there is nothing to
        # migrate: the first commit fills the log's index, which must have its room before the disk is full.
        with connection.transaction():
            schema.migrate(connection)
        connection.keep_reserve()
        on_failure.pop_all()
    return connection


def _open_to_read(path: Path, options: str) -> Connection:
    """SQLite keeps an index of its log in a file. Where that has no room, it is kept in memory."""

    def connect(options: str) -> Connection:
        with contextlib.ExitStack() as on_failure:
            connection = on_failure.enter_context(contextlib.closing(Connection(path, options)))
            connection.pragma("user_version")  # SQLite opens nothing until it is asked something
            on_failure.pop_all()
        return connection

    if options != _IMMUTABLE:
        with contextlib.suppress(NoRoomError):
            return _with_reserve_if_full(path.parent, lambda: connect(options))
    with explained(path.parent):
        if not _has_log(path):
            return connect(_IMMUTABLE)
        private_file(path.parent, f"{path.name}-shm")  # it must exist, if only empty
        # While such a connection is open, no other of this process can write.
        return connect("mode=ro&readonly_shm=1")


def _with_reserve_if_full(data_dir: Path, connect: Callable[[], Connection]) -> Connection:
    with contextlib.suppress(NoRoomError), explained(data_dir):
        _require_room_for_index(data_dir)
        return connect()
    with explained(data_dir), reserve.spent(data_dir):
        _require_room_for_index(data_dir)
        return connect()


def _require_room_for_index(data_dir: Path) -> None:
    """SQLite maps the index of its log into memory, where a lack of room is no error but a fatal signal."""
    if shutil.disk_usage(data_dir).free < _ROOM_FOR_INDEX_BYTES and os.access(data_dir, os.W_OK):
        with tempfile.TemporaryFile(dir=data_dir) as trial:  # root may have room that does not show as free
            trial.write(bytes(_ROOM_FOR_INDEX_BYTES))


def _migrated_in_memory(stored: Connection) -> Connection:
    """A copy of its small tables, through which the large ones are read from the file. Closes `stored`."""
    with contextlib.closing(stored), contextlib.ExitStack() as on_failure:
        copy = Connection(stored.data_dir / FILE_NAME, "mode=memory")
        on_failure.callback(copy.close)
        schema.migrate(copy, stored.pragma("user_version"))
        copy.execute("ATTACH ? AS stored", (stored.address,))
        for (table,) in copy.execute("SELECT name FROM main.sqlite_master WHERE type = 'table'").fetchall():
            if table not in _READ_IN_PLACE:
                copy.execute(f"INSERT INTO main.{table} SELECT * FROM stored.{table}")
        schema.migrate(copy)
        for table in _READ_IN_PLACE:
            copy.execute(f"DROP TABLE main.{table}")
        on_failure.pop_all()
    return copy


def _has_our_tables(path: Path) -> bool:
    """Whatever its header says."""
    with open_pages(path) as pages:
        return {"sample_blocks", "event_blocks"} <= pages.roots().keys()


def _has_log(path: Path) -> bool:
    return path.with_name(f"{path.name}-wal").exists()


def _code(error: BaseException | None) -> int:
    return getattr(error, "sqlite_errorcode", 0)
