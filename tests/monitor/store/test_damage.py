"""Flipped bits and zeroed pages, in a real store under a real recorder."""

import contextlib
import os
import random
import sqlite3

import pytest
from click.testing import CliRunner

from drivers.errors import InputError
from monitor.cli import sessions
from monitor.doctor import computer
from monitor.live.catch_up import CatchUp
from monitor.model.learned import NOTHING_LEARNED
from monitor.result import EventLog
from monitor.store import Store, database, recorder, schema
from monitor.store.archive import StoreError
from monitor.store.pages import PAGE_BYTES
from monitor.store.reader import Reader
from monitor.store.tables import Tables
from tests.support.disks import fill, flip_bit, flip_bit_in, root_page, small_disk, zero_page
from tests.support.recording_store import everything, one_of_each, recording
from tests.support.rig import Patch

STRAP, RHYTHMS, CRASHED = "1b1250b61c46", "11b55a3922f7", "7e05c05f14b1"
SESSIONS = (STRAP, RHYTHMS, CRASHED, "9f68afb393ce", "655eb4f379e4", "2cb0f9ac463f", "79824b7ca17b", "new")
# By the first byte of a page: those of indexes, and the inner ones of tables.
PAGES_WITHOUT_ROWS, TABLE_LEAF = (2, 10, 5), 13


def names(kind):
    with contextlib.closing(sqlite3.connect(":memory:")) as connection:
        schema.migrate(connection)
        return [
            name for (name,) in connection.execute("SELECT name FROM sqlite_master WHERE type = ?", [kind])
        ]


@pytest.fixture(autouse=True)
def _quick_retries(monkeypatch):
    monkeypatch.setattr(recorder, "_RETRY_EVERY_S", 0.01)


@pytest.fixture
def data_dir(tmp_path, crashed_store):
    (tmp_path / database.FILE_NAME).write_bytes(crashed_store)
    return tmp_path


async def run_on(data_dir):
    """Store a record of each kind and read all. Gives that, the recovery and the problems."""
    async with recording(data_dir) as (writer, recovery):
        for record in one_of_each(Patch().chunk(1), EventLog().to_bytes()):
            writer.queue.add(record)
        for _ in range(3):  # a write, and then a read, may each be the first to meet the damage
            with contextlib.suppress(StoreError):
                await writer.commit()
                await everything(writer, SESSIONS)
                break
        found = await everything(writer, SESSIONS)
        assert not writer.failure and not len(writer.queue) and not writer.queue.dropped.total()
        assert {("session", "new"), ("alarm", "new-1"), ("checkpoint", "new")} <= found
        return found, recovery, writer.archive.problems


@pytest.fixture
async def undamaged(tmp_path_factory, crashed_store):
    data_dir = tmp_path_factory.mktemp("whole")
    (data_dir / database.FILE_NAME).write_bytes(crashed_store)
    found, recovery, problems = await run_on(data_dir)
    assert not problems
    return found, recovery


async def test_any_zeroed_page_is_named_and_costs_no_more_than_its_rows(tmp_path, crashed_store, undamaged):
    kinds_lost = set()
    for number in range(1, len(crashed_store) // PAGE_BYTES + 1):
        (tmp_path / database.FILE_NAME).write_bytes(crashed_store)
        zero_page(tmp_path, number)
        found, recovery, problems = await run_on(tmp_path)
        assert recovery and problems, number
        kinds = {kind for kind, _ in undamaged[0] - found}
        page_kind = crashed_store[(number - 1) * PAGE_BYTES]
        if number <= 2 or page_kind in PAGES_WITHOUT_ROWS:  # the first two are the header and a pointer map
            assert (found, recovery) == undamaged and "has been rebuilt" in problems[0], number
        elif page_kind != TABLE_LEAF:  # it holds a part of one long row
            assert len(undamaged[0] - found) <= 2, number
        assert len(kinds - {"samples"}) <= 1, number  # samples in the journal go with their session's row
        kinds_lost |= kinds
    assert kinds_lost == {"session", "alarm", "samples", "events", "grade", "checkpoint"}


async def test_a_flipped_bit_in_any_table_or_index_stops_nothing(data_dir, crashed_store, undamaged):
    chance = random.Random(1)
    for number in [root_page(data_dir, name) for name in names("table") + names("index")]:
        start = (number - 1) * PAGE_BYTES
        used = [place for place in range(start, start + PAGE_BYTES) if crashed_store[place]]
        in_header, in_rows = used[:12], used[12:]
        for place in chance.sample(in_header, 1) + chance.sample(in_rows, min(len(in_rows), 2)):
            (data_dir / database.FILE_NAME).write_bytes(crashed_store)
            flip_bit(data_dir, place, chance.randrange(8))
            found, recovery, problems = await run_on(data_dir)
            assert recovery and (found >= undamaged[0] or problems), place


@pytest.mark.parametrize(("offset", "bit"), [(0, 0), (1, 7), (6, 1), (8, 5)])
async def test_damage_to_what_was_learned_costs_only_that(data_dir, undamaged, caplog, offset, bit):
    flip_bit_in(data_dir, f"SELECT learned FROM sessions WHERE id = '{CRASHED}'", offset, bit)
    found, recovery, (problem,) = await run_on(data_dir)
    assert found == undamaged[0] and recovery.alarms == undamaged[1].alarms
    assert (recovery.unfinished[-1].id, recovery.unfinished[-1].learned) == (CRASHED, NOTHING_LEARNED)
    assert CRASHED in problem and "learned" in problem and "sessions repair" in problem
    assert caplog.text.count(problem) == 1


@pytest.mark.parametrize(
    ("query", "kinds_lost", "words"),
    [
        ("SELECT data FROM journal ORDER BY length(data) DESC", {"samples"}, "journal"),
        (f"SELECT data FROM sample_blocks WHERE session_id = '{RHYTHMS}'", {"samples"}, RHYTHMS),
        (f"SELECT data FROM event_blocks WHERE session_id = '{RHYTHMS}'", {"events"}, f"reanalyze {RHYTHMS}"),
        (f"SELECT data FROM gradings WHERE session_id = '{RHYTHMS}'", {"grade"}, f"reanalyze {RHYTHMS}"),
        ("SELECT detail FROM alarms WHERE kind = 'no_data'", set(), "detail"),
        ("SELECT record FROM outbox", set(), "outbox"),
        ("SELECT state FROM watches WHERE device = 'crashed'", set(), "watches"),
        ("SELECT timeline FROM sessions WHERE device = 'mover'", set(), "timeline"),
    ],
)
async def test_a_damaged_value_is_named_and_costs_no_other(data_dir, undamaged, query, kinds_lost, words):
    flip_bit_in(data_dir, query, 20, 7)
    found, recovery, problems = await run_on(data_dir)
    assert {kind for kind, _ in undamaged[0] - found} == kinds_lost and words in problems[0]
    assert recovery.alarms == undamaged[1].alarms and recovery.watches.keys() == {"crashed", "strap"}


@pytest.mark.parametrize("name", ["sqlite_autoindex_checkpoints_1", "sample_blocks", "event_blocks_by_time"])
async def test_damage_that_is_met_only_later_is_repaired_then(data_dir, undamaged, monkeypatch, name):
    monkeypatch.setattr("monitor.store.repair._LARGEST_CHECKED_WHOLE_BYTES", 0)
    zero_page(data_dir, root_page(data_dir, name))
    found, _, (problem,) = await run_on(data_dir)
    assert found == undamaged[0] and "has been rebuilt" in problem


async def test_a_repair_keeps_what_only_the_log_of_a_crash_holds(data_dir, tmp_path_factory):
    crashed, number = tmp_path_factory.mktemp("crashed"), root_page(data_dir, "shifts")
    with contextlib.closing(database.open_writer(data_dir)) as connection:
        Tables(connection).write(one_of_each(Patch("logged").chunk(1), b""))
        for name in ("patchwatch.db", "patchwatch.db-wal"):
            (crashed / name).write_bytes((data_dir / name).read_bytes())
    zero_page(crashed, number)
    async with recording(crashed) as (writer, recovery):
        assert "logged" in recovery.watches and "rebuilt" in writer.archive.problems[0]


async def test_without_room_for_a_repair_the_rest_is_stored_and_no_analysis_waits(tmp_path, crashed_store):
    with small_disk(tmp_path / "disk") as disk:
        (disk / database.FILE_NAME).write_bytes(crashed_store)
        database.open_writer(disk).close()
        filler = fill(disk)
        os.truncate(filler, filler.stat().st_size - len(crashed_store))
        zero_page(disk, root_page(disk, "sqlite_autoindex_checkpoints_1"))
        async with recording(disk) as (writer, recovery):
            assert recovery.alarms and "make room" in writer.archive.problems[0]
            assert await CatchUp(Reader(writer, {})).checkpoint(STRAP) is None
            for record in one_of_each(Patch().chunk(1), EventLog().to_bytes()):
                writer.queue.add(record)
            await writer.commit()
            assert await writer.archive.alarm("new-1") and await writer.archive.sample_blocks("new", 0, 9, 1)
            assert writer.queue.dropped == {"store_samples": 0, "store_results": 2}
        fill(disk)
        with pytest.raises(InputError, match="make room"):
            repair(disk)


def repair(data_dir):
    return CliRunner().invoke(sessions.command, ["repair", "--data-dir", data_dir], catch_exceptions=False)


def test_commands_name_the_cure_and_it_works(data_dir):
    flip_bit_in(data_dir, f"SELECT data FROM sample_blocks WHERE session_id = '{RHYTHMS}'", 20, 0)
    zero_page(data_dir, root_page(data_dir, "sessions"))
    with Store(data_dir) as store, pytest.raises(InputError, match="sessions repair"):
        store.sessions()
    with pytest.raises(InputError, match="sessions repair"):
        computer.store(data_dir, is_running=False)
    with contextlib.closing(database.lock(data_dir)), pytest.raises(InputError, match="stop it first"):
        repair(data_dir)
    assert "sample_blocks" in repair(data_dir).output
    assert computer.store(data_dir, is_running=False).verdict == "ok"
    assert (data_dir / database.FILE_NAME).stat().st_mode & 0o077 == 0
    with Store(data_dir) as store:
        assert len(store.sessions()) == 7 and next(store.find(RHYTHMS).chunks()).index > 0
