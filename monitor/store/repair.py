"""Finding damage to the structure of a store, and building a new store of all that can still be read.

SQLite cannot mend a table or an index in place, nor even drop one that has a bad page.
"""

import contextlib
import os
import shutil
import sqlite3
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from drivers.errors import InputError
from monitor.store import database, schema
from monitor.store.archive import DamagedError, NoRoomError
from monitor.store.damage import DamageLog
from monitor.store.database import Connection
from monitor.store.pages import PAGE_BYTES, Pages, open_pages
from monitor.store.tables import Tables

_DAMAGED_NAME = f"{database.FILE_NAME}.damaged"
_DRAFT_NAME = f"{database.FILE_NAME}.part"
_LARGEST_CHECKED_WHOLE_BYTES = 64 << 20
# What a monitor starts from. A wrong entry in an index of these would hide a row without any error.
_ALWAYS_CHECKED = ("sessions", "journal", "alarms", "outbox", "wearers", "assignments", "watches")
_SPARE_BYTES = 256 << 10
_TYPES: dict[str, Any] = {"INTEGER": int, "REAL": int | float, "TEXT": str, "JSON": str, "BLOB": bytes}


class _Column(NamedTuple):
    name: str
    type: str
    is_required: bool
    default: str | None
    is_key: bool


def check(connection: Connection) -> None:
    """Raises DamagedError. Of a large store it reads only a part, so that it is always quick."""
    with database.explained(connection.data_dir), contextlib.closing(_empty_store()) as sound:
        faults = [
            f"its table {table} has other columns than it should"
            for table in _tables(sound)
            if not set(_columns(sound, table)) <= set(_columns(connection, table))
        ]
        is_small = connection.pragma("page_count") * PAGE_BYTES <= _LARGEST_CHECKED_WHOLE_BYTES
        most_faults = "1"
        for scope in [] if faults else [most_faults] if is_small else _ALWAYS_CHECKED:
            (verdict,), *_ = connection.execute(f"PRAGMA integrity_check({scope})").fetchall()
            faults += [] if verdict == "ok" else [str(verdict).splitlines()[-1]]
    if faults:
        raise DamagedError(f"the store in {connection.data_dir} is damaged ({faults[0]}): {database.REPAIR}")


def rebuild_unused(data_dir: Path) -> str:
    """As `rebuild`, for a command."""
    if not (data_dir / database.FILE_NAME).is_file():
        raise InputError(f"there is no store in {data_dir}: give the monitor's --data-dir, or its -c FILE")
    if database.is_locked(data_dir):
        raise InputError(f"a monitor is using the store in {data_dir}: stop it first")
    with contextlib.closing(database.lock(data_dir)):
        return rebuild(data_dir)


def rebuild(data_dir: Path) -> str:
    """Returns what became of the store. Only for the holder of its lock, with no connection open to it."""
    path, draft, damaged = (data_dir / name for name in (database.FILE_NAME, _DRAFT_NAME, _DAMAGED_NAME))
    log = Path(f"{path}-wal")
    with database.explained(data_dir), contextlib.closing(database.open_turn(data_dir)) as turn:
        turn.execute("BEGIN EXCLUSIVE")
        draft.unlink(missing_ok=True)
        needed_bytes = sum(each.stat().st_size for each in (path, log) if each.exists()) + _SPARE_BYTES
        if shutil.disk_usage(data_dir).free < needed_bytes:
            raise NoRoomError(f"a repair needs {needed_bytes / 1e6:.1f} MB free in {data_dir}: make room")
        try:
            losses = _salvage(path, database.private_file(data_dir, _DRAFT_NAME))
            Path(f"{damaged}-wal").unlink(missing_ok=True)
            path.replace(damaged)
        except BaseException:
            draft.unlink(missing_ok=True)
            raise
        if log.exists():  # SQLite would play it into the new file
            log.replace(f"{damaged}-wal")
        Path(f"{path}-shm").unlink(missing_ok=True)
        draft.replace(path)
    cost = (
        f"What could not be read of {', '.join(losses)} is left out" if losses else "No row was found damaged"
    )
    return f"The store has been rebuilt. {cost}. Check the disk, and then delete the old file, {damaged}."


def _salvage(path: Path, draft: Path) -> list[str]:
    """Returns the tables that have lost something."""
    with open_pages(path) as pages, contextlib.closing(Connection(draft)) as connection:
        connection.execute("PRAGMA auto_vacuum = INCREMENTAL")
        connection.execute("PRAGMA journal_mode = MEMORY")  # a draft that is cut short is made again
        with connection.transaction():
            roots = pages.roots()
            schema.migrate(connection, _format(pages, roots))
            roots |= _lost_roots(pages, roots, connection)
            losses = {t for t in _tables(connection) if not _copy(pages, roots.get(t, 0), connection, t)}
            schema.migrate(connection)
            losses |= Tables(connection, DamageLog(), checks_data=True).drop_damaged()
    with draft.open("r+b") as file:
        os.fsync(file.fileno())
    return sorted(losses)


def _format(pages: Pages, roots: dict[str, int]) -> int:
    """As the header says, or else the one whose tables and indexes are most like those found."""
    formats = range(len(schema.MIGRATIONS), 0, -1)
    if pages.user_version() in formats:
        return pages.user_version()

    def differences(number: int) -> int:
        with contextlib.closing(_empty_store(number)) as sound:
            return len(roots.keys() ^ set(chain(*sound.execute("SELECT name FROM sqlite_master"))))

    return min(formats, key=differences)


def _lost_roots(pages: Pages, roots: dict[str, int], connection: Connection) -> dict[str, int]:
    """Tables whose entry in the schema is lost are known by their first row, and else by their order."""
    unclaimed = {root: next(pages.rows(root), (0, []))[1] for root in pages.all_roots()}
    for table in _tables(connection):
        unclaimed.pop(roots.get(table, 0), None)
    found = {}
    for table in (name for name in _tables(connection) if name not in roots):
        columns = _columns(connection, table)
        if root := next((root for root, values in unclaimed.items() if _fits(values, columns)), None):
            found[table] = root
            del unclaimed[root]
    return found


def _fits(values: list[object], columns: list[_Column]) -> bool:
    has_types = all(isinstance(v, _TYPES[c.type] | None) for v, c in zip(values, columns, strict=False))
    lacks_only_added = all(not c.is_required or c.default is not None for c in columns[len(values) :])
    return 0 < len(values) <= len(columns) and has_types and lacks_only_added


def _copy(pages: Pages, root: int, connection: Connection, table: str) -> bool:
    """Whether every row could be copied."""
    columns, unreadable_before, refused = _columns(connection, table), pages.unreadable, 0
    # SQLite keeps such a key as the rowid, and leaves its column empty.
    has_rowid_column = columns[0].type == "INTEGER" and columns[0].is_key
    for rowid, values in pages.rows(root):
        # A row from before a column was added is that much shorter.
        row = {"rowid": rowid} | {column.name: value for column, value in zip(columns, values, strict=False)}
        if has_rowid_column:
            del row[columns[0].name]
        names, marks = ", ".join(f"[{name}]" for name in row), ", ".join("?" * len(row))
        insert = f"INSERT OR IGNORE INTO {table} ({names}) VALUES ({marks})"
        refused += len(values) > len(columns) or not connection.execute(insert, [*row.values()]).rowcount
    return not refused and pages.unreadable == unreadable_before


def _empty_store(format_number: int | None = None) -> sqlite3.Connection:
    connection = sqlite3.connect(":memory:", isolation_level=None)
    schema.migrate(connection, format_number)
    return connection


def _tables(connection: sqlite3.Connection) -> list[str]:
    return [name for (name,) in connection.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]


def _columns(connection: sqlite3.Connection, table: str) -> list[_Column]:
    query = "SELECT name, type, [notnull], dflt_value, pk FROM pragma_table_info(?)"
    return [_Column(*row) for row in connection.execute(query, (table,))]
