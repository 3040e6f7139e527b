"""Records <-> rows: every query and change of the store's contents.

A damaged row is named in the `DamageLog`, and read as far as it can be, or passed over.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice, takewhile
from typing import Any, TypeVar

from monitor.model.alarm_record import AlarmRecord
from monitor.model.outgoing import OutgoingAlarm
from monitor.model.sessions import SessionRecord
from monitor.model.wearers import Assignment
from monitor.store import rows, wire
from monitor.store.archive import DamagedError
from monitor.store.damage import DamageLog
from monitor.store.database import REPAIR, Connection, explained
from monitor.store.records import (
    KEPT_ASSIGNMENTS,
    Checkpoint,
    EventBlock,
    Grading,
    JournalEntry,
    Record,
    Recovery,
    Restart,
    SampleBlock,
    Settled,
    StreamEnd,
    WatchRecord,
    WearerRecord,
    merge_alarm,
)

_R = TypeVar("_R", bound=Record)

_TABLES: dict[type, str] = {
    SessionRecord: "sessions",
    JournalEntry: "journal",
    SampleBlock: "sample_blocks",
    EventBlock: "event_blocks",
    Grading: "gradings",
    Checkpoint: "checkpoints",
    AlarmRecord: "alarms",
    OutgoingAlarm: "outbox",
    WearerRecord: "wearers",
    Assignment: "assignments",
    WatchRecord: "watches",
}
# What belongs to a session: the few rows that go with it at once, and the many that are swept up later.
_SMALL_PARTS = ("alarms", "gradings", "checkpoints", "stale_results", "note_versions", "corrections")
_BULKY_PARTS = ("sample_blocks", "event_blocks", "backfill_blocks", "positions")
_SWEEP_STEPS_IN_RESERVE = 8  # so many steps' rows or pages would fill it; one changes several pages
_RESULTS = (EventBlock, Grading)  # which the samples give again
_LATEST_ALARMS = 64
_IN_VIEW = "(state != 'cleared' OR latched)"
_FILED = "(late AND reason IS NULL)"


class Tables:
    """With `checks_data`, blocks of damaged samples or results are passed over; without, using them fails."""

    def __init__(
        self,
        connection: Connection,
        damage: DamageLog | None = None,
        *,
        checks_data: bool = False,
        on_row: Callable[[], None] = lambda: None,
    ) -> None:
        self.connection = connection
        self.damage = damage or DamageLog()
        self.stops_at_bad_pages = False  # a query then ends there, where it would raise DamagedError
        self._checks_data = checks_data
        self._on_row = on_row
        self.transaction = connection.transaction
        self._run = connection.execute
        self._columns: Callable[[type], dict[str, str]] = functools.cache(self._columns_of)

    def write(self, records: Iterable[Record]) -> None:
        with self.transaction():
            for record in records:
                self._put(record)

    def select(self, kind: type[_R], condition: str, *values: Any) -> Iterator[_R]:
        """The store is read as of one moment until the last is taken, or the iterator is dropped."""
        for _, record, damage in self._read(kind, condition, values):
            if damage:
                self.damage.note(damage if kind in _RESULTS else f"{damage} To mend it, {REPAIR}.")
            if record is not None:
                yield record

    def session(self, session_id: str) -> SessionRecord:
        return self._named(SessionRecord, session_id)

    def sessions(self, limit: int, before: str | None, device: str | None) -> list[SessionRecord]:
        return self._page(SessionRecord, limit, before, device=device)

    def alarm(self, alarm_id: str) -> AlarmRecord:
        return self._named(AlarmRecord, alarm_id)

    def alarms(
        self, limit: int, before: str | None, device: str | None, session_id: str | None
    ) -> list[AlarmRecord]:
        return self._page(AlarmRecord, limit, before, device=device, session_id=session_id)

    def sample_blocks(
        self, session_id: str, first_index: int, end_index: int, limit: int
    ) -> list[SampleBlock]:
        blocks = self.select(
            SampleBlock, "session_id = ? AND end_index > ? ORDER BY end_index", session_id, first_index
        )
        # A damaged index can give one from before, and would send the caller round in a circle.
        onward = (block for block in blocks if block.end_index > first_index)
        return _first(limit, takewhile(lambda block: block.first_index < end_index, onward))

    def event_blocks(
        self, session_id: str, first_number: int, start_s: float, end_s: float, limit: int
    ) -> list[EventBlock]:
        # The first number in range comes from the index alone, so the blocks before it are never read.
        condition = """session_id = ?1 AND number >= max(?2, (
                SELECT number FROM event_blocks WHERE session_id = ?1 AND end_s >= ?3 ORDER BY end_s LIMIT 1
            )) ORDER BY number"""
        blocks = self.select(EventBlock, condition, session_id, first_number, start_s)
        onward = (block for block in blocks if block.number >= first_number)
        return _first(limit, takewhile(lambda block: block.start_s <= end_s, onward))

    def checkpoint(self, session_id: str) -> Checkpoint | None:
        return next(self.select(Checkpoint, "session_id = ?", session_id), None)

    def grading(self, session_id: str) -> bytes | None:
        return next((each.data for each in self.select(Grading, "session_id = ?", session_id)), None)

    def sessions_starting(self, prefix: str) -> list[SessionRecord]:
        return list(self.select(SessionRecord, "substr(id, 1, ?) = ? LIMIT 2", len(prefix), prefix))

    def unfinished(self) -> list[SessionRecord]:
        return list(self.select(SessionRecord, "ended_at_s IS NULL ORDER BY arrival"))

    def recovery(self) -> Recovery:
        is_last = "arrival IN (SELECT max(arrival) FROM sessions GROUP BY device) ORDER BY arrival"
        is_told_lately = f"""arrival IN (
            SELECT latest.arrival FROM sessions JOIN alarms AS latest ON latest.arrival IN (
                SELECT arrival FROM alarms WHERE device = sessions.device AND NOT {_IN_VIEW} AND NOT {_FILED}
                ORDER BY arrival DESC LIMIT {_LATEST_ALARMS}
            ) WHERE ended_at_s IS NULL
        )"""
        is_recent = f"""from_s IN (
            SELECT from_s FROM assignments AS other WHERE device = assignments.device
            ORDER BY from_s DESC LIMIT {KEPT_ASSIGNMENTS}
        )"""
        return Recovery(
            unfinished=self.unfinished(),
            alarms=list(self.select(AlarmRecord, f"{_IN_VIEW} OR {is_told_lately} ORDER BY arrival")),
            unsent=list(self.select(OutgoingAlarm, "true ORDER BY rowid")),
            ends={session.device: StreamEnd.of(session) for session in self.select(SessionRecord, is_last)},
            watches={each.device: each.state for each in self.select(WatchRecord, "true") if each.state},
            wearers=[each.wearer for each in self.select(WearerRecord, "true ORDER BY rowid") if each.wearer],
            assignments=list(self.select(Assignment, f"{is_recent} ORDER BY from_s, device")),
        )

    def journal(self) -> Iterator[tuple[object, object]]:
        """When each entry was received, and its data, as they are stored."""
        return self._fetch("SELECT received_at_s, data FROM journal ORDER BY number")

    def next_journal_number(self) -> int:
        return next((n + 1 for (n,) in self._fetch("SELECT number FROM journal ORDER BY number DESC")), 0)

    def trim_journal(self, before: float) -> None:
        self._run("DELETE FROM journal WHERE number < ?", (before,))

    def end_of_blocks(self, session: SessionRecord) -> int:
        query = "SELECT end_index FROM sample_blocks WHERE session_id = ? ORDER BY end_index DESC"
        ends = (end for (end,) in self._fetch(query, (session.id,)) if isinstance(end, int))
        return next(ends, session.first_index)

    def discard_ended_before(self, time_s: float) -> int:
        """Not a session whose alarm still waits for someone."""
        query = f"""SELECT id FROM sessions WHERE ended_at_s < ? AND id NOT IN (
                SELECT session_id FROM alarms WHERE {_IN_VIEW} AND session_id NOT NULL
            )"""
        with self.transaction():
            expired = self._run(query, (time_s,)).fetchall()
            for (session_id,) in expired:
                self.discard(session_id)
            self._run("DELETE FROM alarms WHERE session_id IS NULL AND cleared_at_s < ?", (time_s,))
            self._run("DELETE FROM positions WHERE session_id IS NULL AND at_s < ?", (time_s,))
            self._run("DELETE FROM shifts WHERE until_s < ?", (time_s,))
        return len(expired)

    def discard(self, session_id: str) -> None:
        """The session is gone at once; `sweep` then removes its bulk."""
        with self.transaction():
            self._run("DELETE FROM sessions WHERE id = ?", (session_id,))
            self._clear(session_id, *_SMALL_PARTS)
            self._run("INSERT OR IGNORE INTO discarded VALUES (?)", (session_id,))

    def sweep(self) -> bool:
        """One short step, so that a running monitor's writes get through. False once nothing is left."""
        at_a_time = self.connection.reserved_pages // _SWEEP_STEPS_IN_RESERVE
        with self.transaction():
            if discarded := self._run("SELECT session_id FROM discarded LIMIT 1").fetchone():
                deleted = 0
                for table in _BULKY_PARTS:
                    some = f"SELECT rowid FROM {table} WHERE session_id = ? LIMIT {at_a_time}"
                    deleted += self._run(f"DELETE FROM {table} WHERE rowid IN ({some})", discarded).rowcount
                if not deleted:
                    self._clear(discarded[0], "discarded")
                return True
        with self.connection.writing_turn():
            free = self.connection.pragma("freelist_count")
            self.connection.executescript(f"PRAGMA incremental_vacuum({at_a_time})")
            if 0 < self.connection.pragma("freelist_count") < free:
                return True
            self._run("PRAGMA wal_checkpoint(PASSIVE)").fetchall()  # only this shortens the file
        return False

    def drop_damaged(self) -> set[str]:
        """Rewrite each damaged row as it is read, or delete it. Returns the tables that had any."""
        changed = set()
        for kind, table in _TABLES.items():
            if kind is not JournalEntry:  # the next monitor empties it anyway
                for rowid, record, damage in [row for row in self._read(kind, "true", ()) if row[-1]]:
                    self.damage.note(damage)
                    if record is None:
                        self._run(f"DELETE FROM {table} WHERE rowid = ?", (rowid,))
                    else:
                        self._insert(table, record)
                    changed.add(table)
        return changed

    def _fetch(self, query: str, values: tuple[Any, ...] = ()) -> Iterator[Any]:
        try:
            with explained(self.connection.data_dir), contextlib.closing(self._run(query, values)) as cursor:
                for row in cursor:
                    self._on_row()
                    yield row
        except DamagedError:
            if not self.stops_at_bad_pages:
                raise

    def _read(
        self, kind: type[_R], condition: str, values: tuple[Any, ...]
    ) -> Iterator[tuple[int, _R | None, str]]:
        """For each row: its rowid, its record unless that is lost, and its damage in words, if it has any."""
        columns = self._columns(kind)
        json_columns = [name for name, column_type in columns.items() if column_type == "JSON"]
        names = ", ".join(f"[{name}]" for name in columns)
        query = f"SELECT rowid, {names} FROM {_TABLES[kind]} WHERE {condition}"
        for rowid, *stored in self._fetch(query, values):
            row = dict(zip(columns, stored, strict=True))
            record, damaged = rows.read(kind, row, json_columns)
            if record is not None and self._checks_data and not rows.has_whole_data(record):
                record, damaged = None, ["data"]
            yield rowid, record, _describe(kind, row, damaged, is_lost=record is None) if damaged else ""

    def _put(self, record: Record) -> None:
        """First what it replaces or forgets, then its own row."""
        match record:
            case JournalEntry():
                self.trim_journal(record.obsolete_before)
            case EventBlock(session_id, number):
                self._run(
                    "DELETE FROM event_blocks WHERE session_id = ? AND number >= ?", (session_id, number)
                )
            case Grading(session_id):
                self._clear(session_id, "checkpoints")
            case Restart(session_id):
                self._clear(session_id, "event_blocks", "checkpoints")
            case AlarmRecord():
                record = merge_alarm(next(self.select(AlarmRecord, "id = ?", record.id), None), record)
            case Settled(key):
                self._run("DELETE FROM outbox WHERE key = ?", (key,))
            case WearerRecord(wearer_id, None):
                self._run("DELETE FROM wearers WHERE id = ?", (wearer_id,))
                return
            case WatchRecord(device, None):
                self._run("DELETE FROM watches WHERE device = ?", (device,))
                return
        if table := _TABLES.get(type(record)):
            self._insert(table, record)

    def _columns_of(self, kind: type) -> dict[str, str]:
        """The name and type of each column that holds a field of this kind of record."""
        fields = {"key", *(field.name for field in dataclasses.fields(kind))}
        columns = self._run("SELECT name, type FROM pragma_table_info(?)", (_TABLES[kind],))
        return {name: column_type for name, column_type in columns if name in fields}

    def _insert(self, table: str, record: Record) -> None:
        row = {}
        for name, kind in self._columns(type(record)).items():
            row[name] = wire.dump(getattr(record, name)).decode() if kind == "JSON" else getattr(record, name)
        names, marks = ", ".join(f"[{name}]" for name in row), ", ".join(f":{name}" for name in row)
        # A record with an id is changed in place, so that it keeps its `arrival`.
        in_place = f"ON CONFLICT (id) DO UPDATE SET ({names}) = ({marks})" if "id" in row else ""
        self._run(f"REPLACE INTO {table} ({names}) VALUES ({marks}) {in_place}", row)

    def _clear(self, session_id: str, *tables: str) -> None:
        for table in tables:
            self._run(f"DELETE FROM {table} WHERE session_id = ?", (session_id,))

    def _named(self, kind: type[_R], record_id: str) -> _R:
        if (record := next(self.select(kind, "id = ?", record_id), None)) is None:
            raise KeyError(record_id)
        return record

    def _page(self, kind: type[_R], limit: int, before: str | None, **equal: str | None) -> list[_R]:
        wanted = {f"{name} = ?": value for name, value in equal.items() if value is not None}
        if before is not None:
            self._named(kind, before)
            wanted[f"arrival < (SELECT arrival FROM {_TABLES[kind]} WHERE id = ?)"] = before
        condition = f"{' AND '.join(wanted) or 'true'} ORDER BY arrival DESC"
        return _first(limit, self.select(kind, condition, *wanted.values()))


def _first(limit: int, records: Iterable[_R]) -> list[_R]:
    """Not SQL's LIMIT, which would count the damaged rows too. A negative limit takes all."""
    return list(islice(records, limit if limit >= 0 else None))


def _describe(kind: type, row: Mapping[str, Any], columns: Iterable[str], *, is_lost: bool) -> str:
    key = next(row[name] for name in ("id", "session_id", "device", "destination") if name in row)
    cost = "so that row is left out" if is_lost else "and the rest of that row is used"
    cure = f" `patchwatch sessions reanalyze {key!s:.64}` makes it again." if kind in _RESULTS else ""
    place = f"{_TABLES[kind]} of {key!r:.80}"
    return f"The store has damage in {place} ({', '.join(sorted(columns))}), {cost}.{cure}"
