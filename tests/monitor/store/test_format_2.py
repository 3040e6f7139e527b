"""Every release must open this store. Never make the files again: add others for each new format.

The monitor's pipeline wrote it from simulated patches, and was then cut off. The JSON beside it is what was
read from it at that time, so no test here depends on what today's models would find.

    rhythms   stamps, a gap, ectopic beats, episodes, noise, a shed window, and alarms that were seen or not
    mover     two leads that come off, acceleration and a fall, and a wearer with limits, a note and a break
    paced     paced beats, and the warning of an analysis that failed
    backlog   an alarm that was only filed
    crashed   an alarm carried into a second session, which is open and has its samples in the journal
    strap     rates without a waveform; open, with a checkpoint and an alarm message that was never sent
"""

import contextlib
import gzip
import json
import zlib
from pathlib import Path

import numpy as np
import pytest

from monitor.model.wearers import WearerChange
from monitor.store import Store, database, wire
from monitor.store.tables import Tables
from tests.support.rig import EPOCH_S, Rig

DETAILS = ("index", "time_s", "lead_off", "channels_off", "battery_pct", "range", "heart_rate_bpm", "rr_s")


def unpacked(name):
    return gzip.decompress(Path(__file__).with_name(name).read_bytes())


@pytest.fixture
def data_dir(tmp_path):
    (tmp_path / database.FILE_NAME).write_bytes(unpacked("format_2.db.gz"))
    return tmp_path


@pytest.fixture
def stored():
    """Without `carried`, which is no longer a part of an alarm."""
    return json.loads(
        unpacked("format_2.json.gz"),
        object_pairs_hook=lambda pairs: {key: value for key, value in pairs if key != "carried"},
    )


def checksum(values):
    return zlib.crc32(np.nan_to_num(values, nan=-1e9).astype("<f8").tobytes())


def described(chunk):
    acc = chunk.acc and (checksum(chunk.acc.samples_mg), chunk.acc.rate_hz, chunk.acc.offset_s)
    return {"samples": checksum(chunk.samples), "acc": acc, **{key: getattr(chunk, key) for key in DETAILS}}


def contents(data_dir):
    with Store(data_dir) as store, contextlib.closing(database.open_reader(data_dir)) as connection:
        tables, sessions = Tables(connection), [store.find(each.id) for each in store.sessions()]
        recovery = tables.recovery()
        found = {
            "sessions": [
                {
                    "record": each.record,
                    "chunks": list(map(described, each.chunks())),
                    "result": each.result().to_dict(),
                    "alarms": each.alarms(),
                }
                for each in sessions
            ],
            "checkpoints": [
                (each.session_id, each.index, each.event_blocks, zlib.crc32(each.data))
                for each in filter(None, (tables.checkpoint(session.record.id) for session in sessions))
            ],
            "wearers": {each.device: each.wearer for each in recovery.assignments},
            "unsent": recovery.unsent,
        }
    return json.loads(wire.dump(found))


def like(found, stored, key=None):
    """`found` without the keys that later releases have added."""
    if isinstance(stored, dict):
        return {key: like(found[key], value, key) for key, value in stored.items()}
    if key in ("inherited", "learned"):  # tuples, which grow at their end
        return found[: len(stored)]
    if isinstance(stored, list):
        return [like(one, other) for one, other in zip(found, stored, strict=True)]
    return found


def test_everything_is_read_as_it_was_stored(data_dir, stored):
    assert like(contents(data_dir), stored) == stored


def test_each_wearer_becomes_a_person_and_each_alarm_gets_its_watch_time(data_dir):
    with contextlib.closing(database.open_writer(data_dir)) as connection:
        tables = Tables(connection)
        recovery, alarms = tables.recovery(), tables.alarms(-1, None, None, None)
        tables.write(alarms)
        carried = connection.execute("SELECT carried || '' FROM alarms WHERE carried != '[]'").fetchall()
    people = {wearer.id: wearer for wearer in recovery.wearers}
    assert len(people) == 2 and all(people)
    assert [(a.device, people[a.wearer.id].name, a.from_s, a.until_s) for a in recovery.assignments] == [
        ("mover", "Zoë Ångström", 0, None),
        ("spare", "Reserve", 0, None),
    ]
    for alarm in alarms:
        assert (alarm.watch_from_s, alarm.watch_until_s) == (alarm.start_s, alarm.end_s or alarm.start_s)
    assert {(alarm.latched, alarm.assigned_at_s) for alarm in alarms} == {(True, -1), (False, 0)}
    assert carried == [('[["7e05c05f14b1",6.0,null]]',)]


async def test_a_monitor_takes_up_what_was_left_and_finishes_it(data_dir, stored):
    class Pager:
        name = "mqtt"

        async def deliver(self, record):
            paged.append((record.id, record.state))

        async def close(self):
            pass

    paged, rig = [], Rig(data_dir, destination=Pager(), alarms={"remind_after_s": 10})
    rig.wall_offset_s = EPOCH_S + 260
    async with rig:
        assert (rig.active("crashed"), rig.active("strap")) == (["ventricular_rhythm"], ["tachycardia"])
        assert (await rig.view.change_wearer("mover", WearerChange())).wearer.name == "Zoë Ångström"
        [unsent] = (each["record"] for each in stored["unsent"])
        await rig.until(lambda: (unsent["id"], "acknowledged") in paged)
        await rig.play(16)
        await rig.recorder.commit()
    for found, before in zip(contents(data_dir)["sessions"], stored["sessions"], strict=True):
        assert found["result"]["finished"]
        assert found["result"]["duration_s"] == before["result"]["duration_s"]
    with Store(data_dir) as store:
        assert store.find("last").samples(0, 10**6).shape == (1, 1700)
