import contextlib
import dataclasses
import os
import sqlite3

import numpy as np
import pytest

from drivers.errors import ConfigError, InputError
from monitor.store import Store, database, schema
from monitor.store.records import SampleBlock
from monitor.store.sqlite_archive import SqliteArchive
from monitor.store.tables import _TABLES, Tables
from tests.support.rig import RATE_HZ, Patch, Rig, ecg
from tests.support.stored import store_session


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def run_sql(directory, statement):
    with contextlib.closing(
        sqlite3.connect(directory / database.FILE_NAME, isolation_level=None)
    ) as connection:
        return connection.execute(statement).fetchall()


def test_samples_count_from_the_sessions_first_and_gaps_are_nan(tmp_path):
    patch = Patch(index=1000)
    before = patch.chunk(2)
    patch.index += 100
    session_id = store_session(tmp_path, [before, patch.chunk(2)])
    expected = ecg()[:, 1000:2100].copy()
    expected[:, 500:600] = np.nan
    with Store(tmp_path) as store:
        session = store.find(session_id[:4].upper())
        assert (session.count, session.record.samples_lost) == (1100, 100)
        assert [chunk.index for chunk in session.chunks()] == [0, 600]
        np.testing.assert_array_equal(session.samples(-5, 9999), expected)
        np.testing.assert_array_equal(session.read(1, 3), expected[:, RATE_HZ : 3 * RATE_HZ])
        for name in ("", "%", "nothing"):
            with pytest.raises(InputError, match="no session"):
                store.find(name)


def test_every_field_of_a_record_has_a_column(tmp_path):
    database.open_writer(tmp_path).close()
    for kind, table in _TABLES.items():
        columns = {row[1] for row in run_sql(tmp_path, f"PRAGMA table_info({table})")}
        assert {each.name for each in dataclasses.fields(kind)} - {"obsolete_before"} <= columns


async def test_files_are_private_whatever_the_umask(tmp_path):
    umask = os.umask(0)
    try:
        async with Rig(tmp_path / "data") as rig:
            await rig.play(1, Patch())
            await rig.pipeline.durable()
            paths = [rig.config.data_dir, *rig.config.data_dir.iterdir()]
            assert len(paths) == 7 and {path.stat().st_mode & 0o077 for path in paths} == {0}
    finally:
        os.umask(umask)


async def test_a_second_monitor_is_kept_out_while_readers_get_in(tmp_path):
    async with Rig(tmp_path) as rig:
        await rig.play(3, Patch())
        await rig.pipeline.durable()
        with pytest.raises(ConfigError, match="already using"):
            SqliteArchive(tmp_path).claim()
        with Store(tmp_path) as store:
            assert [info.duration_s for info in store.sessions()] == [3]
            with pytest.raises(InputError, match="still open"):
                store.delete(store.find("last"))
    with Store(tmp_path) as store:
        store.delete(store.find("last"))
        assert store.sessions() == []


def test_deleting_leaves_no_row_gives_the_space_back_and_spares_the_others(tmp_path):
    kept = store_session(tmp_path, [Patch().chunk(6)], "kept")
    noise = np.random.default_rng(0).normal(size=(1, 120 * RATE_HZ))
    deleted = store_session(tmp_path, [Patch().chunk(120, samples=noise)], "deleted")
    size = (tmp_path / database.FILE_NAME).stat().st_size
    with Store(tmp_path) as store:
        assert store.find(deleted).alarms()
        store.delete(store.find(deleted))
        assert store.find(kept).result().windows.size == 1
    for table in ("sample_blocks", "event_blocks", "gradings", "alarms", "checkpoints", "discarded"):
        assert set(run_sql(tmp_path, f"SELECT session_id FROM {table}")) <= {(kept,)}
    assert (tmp_path / database.FILE_NAME).stat().st_size < size - 200_000


def test_deleting_large_blocks_gives_all_their_space_back(tmp_path):
    session_id = store_session(tmp_path, [Patch().chunk(2)])
    with contextlib.closing(database.open_writer(tmp_path)) as connection:
        Tables(connection).write(SampleBlock(session_id, n, n + 1, bytes(30_000)) for n in range(500, 900))
    with Store(tmp_path) as store:
        store.delete(store.find(session_id))
        assert (tmp_path / database.FILE_NAME).stat().st_size < 200_000


def test_a_writer_keeps_its_turn_through_its_checkpoint_and_flushes_fully(tmp_path):
    with (
        contextlib.closing(database.open_writer(tmp_path)) as monitor,
        contextlib.closing(database.open_writer(tmp_path)) as command,
    ):
        assert monitor.execute("PRAGMA fullfsync").fetchone() == (1,)
        command.turn.execute("PRAGMA busy_timeout = 0")
        with monitor.writing_turn(), pytest.raises(InputError, match="locked"):
            Tables(command).discard("anything")
        Tables(command).discard("anything")


@pytest.mark.parametrize("opener", [Store, lambda path: SqliteArchive(path).claim()])
@pytest.mark.parametrize("kind", ["newer", "another program's", "not SQLite"])
def test_a_store_that_is_not_ours_is_refused_untouched(tmp_path, opener, kind):
    if kind == "newer":
        database.open_writer(tmp_path).close()
        run_sql(tmp_path, f"PRAGMA user_version = {len(schema.MIGRATIONS) + 1}")
    elif kind == "not SQLite":
        (tmp_path / database.FILE_NAME).write_text("shopping list\n" * 100)
    else:
        run_sql(tmp_path, "CREATE TABLE recipes (name)")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="newer release" if kind == "newer" else "not a patchwatch store"):
        opener(tmp_path)
    assert contents(tmp_path) == before


def test_a_migration_is_applied_whole_or_not_at_all(tmp_path, monkeypatch):
    database.open_writer(tmp_path).close()
    current, step = schema.MIGRATIONS, "ALTER TABLE sessions ADD COLUMN note TEXT"
    monkeypatch.setattr(schema, "MIGRATIONS", (*current, (step, "nonsense")))
    with pytest.raises(InputError):
        Store(tmp_path)
    assert database.check_format(tmp_path) == len(current)
    monkeypatch.setattr(schema, "MIGRATIONS", (*current, (step,)))
    with Store(tmp_path):
        assert database.check_format(tmp_path) == len(current) + 1
    assert run_sql(tmp_path, "SELECT note FROM sessions") == []


async def test_a_store_that_is_removed_under_the_monitor_is_reported(tmp_path, monkeypatch):
    monkeypatch.setattr("monitor.store.sqlite_archive._FLUSH_EVERY_S", 0)
    async with Rig(tmp_path) as rig:
        (tmp_path / database.FILE_NAME).unlink()
        await rig.play(1, Patch())
        await rig.until(lambda: not rig.view.health().store_ok)
        assert "has been removed" in rig.view.health().problems[0]
