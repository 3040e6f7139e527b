"""A store on a small file system that is really full."""

import asyncio
import contextlib
import gzip
import os
import subprocess
import sys
from pathlib import Path

import pytest

from monitor.result import EventLog
from monitor.store import Store, database, recorder
from monitor.store.archive import StoreError
from monitor.store.backup import back_up
from monitor.store.records import SampleBlock
from monitor.store.tables import Tables
from tests.support.disks import ext4_disk, fill, small_disk
from tests.support.recording_store import everything, one_of_each, recording
from tests.support.rig import Patch

RHYTHMS, CRASHED = "11b55a3922f7", "7e05c05f14b1"


@pytest.fixture
def disk(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "_RETRY_EVERY_S", 0.01)
    with small_disk(tmp_path / "disk") as place:
        yield place


def released(number):
    return gzip.decompress(Path(__file__).with_name(f"format_{number}.db.gz").read_bytes())


async def until_stored(writer):
    async with asyncio.timeout(60):
        while True:
            with contextlib.suppress(StoreError):
                return await writer.commit()


@pytest.mark.parametrize(
    "left_by", ["a stop", "a stop, without a reserve", "a crash", "format 1", "format 2"]
)
async def test_a_restart_reads_everything_and_loses_nothing(disk, tmp_path, crashed_store, left_by):
    (roomy := tmp_path / "roomy").mkdir()
    for place in (disk, roomy):
        (place / database.FILE_NAME).write_bytes(
            released(left_by[-1]) if "format" in left_by else crashed_store
        )
    if left_by == "a stop":
        database.open_writer(disk).close()
    if left_by == "a crash":
        with contextlib.closing(database.open_writer(roomy)) as connection:
            Tables(connection).discard(RHYTHMS)
            (disk / "patchwatch.db-wal").write_bytes((roomy / "patchwatch.db-wal").read_bytes())
    with Store(roomy) as store:
        listed = store.sessions()
    ids, new = [*(each.id for each in listed), "new"], one_of_each(Patch().chunk(60), EventLog().to_bytes())
    async with recording(roomy) as (writer, expected):
        before = await everything(writer, ids)
        for record in new:
            writer.queue.add(record)
        await writer.commit()
        after = await everything(writer, ids)

    filler = fill(disk)
    with Store(disk) as store:
        assert store.sessions() == listed
    assert back_up(disk, tmp_path / "copy.db").exists()
    async with recording(disk) as (writer, recovery):
        assert recovery == expected and await everything(writer, ids) == before
        for record in new:
            writer.queue.add(record)
        with pytest.raises(StoreError, match="room"):
            await writer.commit()
        filler.unlink()
        await until_stored(writer)
    async with recording(disk) as (writer, _):
        assert await everything(writer, ids) == after and not writer.archive.problems


def large_blocks(session_id, first, count):
    return [SampleBlock(session_id, n, n + 1, os.urandom(9000)) for n in range(first, first + count)]


@pytest.mark.parametrize("session_id", [RHYTHMS, CRASHED])
def test_a_command_deletes_a_session_and_so_makes_room(disk, crashed_store, session_id):
    (disk / database.FILE_NAME).write_bytes(crashed_store)
    with contextlib.closing(database.open_writer(disk)) as connection:
        Tables(connection).write(large_blocks(session_id, -300, 300))
    filler = fill(disk)
    size = filler.stat().st_size
    with Store(disk) as store:
        store.delete(store.find(session_id))
        assert len(store.sessions()) == 6
    assert fill(disk).stat().st_size > size + 2_000_000


@pytest.mark.parametrize("by", ["the monitor", "a command", "retention"])
async def test_a_store_that_has_filled_its_disk_goes_on_once_a_session_is_deleted(disk, crashed_store, by):
    (disk / database.FILE_NAME).write_bytes(crashed_store)
    async with recording(disk) as (writer, _):
        with pytest.raises(StoreError, match="full"):
            for first in range(10**6, 2 * 10**6, 5):
                for block in large_blocks(RHYTHMS if first < 10**6 + 300 else "other", first, 5):
                    writer.queue.add(block)
                await writer.commit()
        if by == "a command":
            with Store(disk) as store:
                await asyncio.to_thread(store.delete, store.find(RHYTHMS))
        elif by == "retention":
            with contextlib.closing(database.open_writer(disk)) as connection:
                connection.even_if_full(lambda: connection.execute("UPDATE alarms SET latched = 0"))
            assert await writer.archive.delete_ended_before(1e10) == 4
        else:
            await writer.archive.delete(RHYTHMS)
        await until_stored(writer)
        with pytest.raises(KeyError):
            await writer.archive.session(RHYTHMS)
        assert not writer.queue.dropped.total()


def test_however_little_room_is_left_opening_ends_in_no_fatal_signal(tmp_path, crashed_store):
    program = """
import contextlib, os, pathlib, sys
from monitor.store import Store, database
from monitor.store.archive import StoreError
from tests.support.disks import fill
disk = pathlib.Path(sys.argv[1])
for kilobytes in range(0, 120, 6):
    filler = fill(disk)
    os.truncate(filler, filler.stat().st_size - 1024 * kilobytes)
    with Store(disk) as store:
        assert len(store.sessions()) == 7
    with contextlib.suppress(StoreError), contextlib.closing(database.open_writer(disk)) as connection:
        fill(disk)
        with connection.transaction():
            connection.execute("DELETE FROM outbox")
"""
    with ext4_disk(tmp_path / "disk") as disk:
        (disk / database.FILE_NAME).write_bytes(crashed_store)
        subprocess.run([sys.executable, "-c", program, disk], check=True, cwd=Path(__file__).parents[3])
