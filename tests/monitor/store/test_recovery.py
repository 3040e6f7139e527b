"""What one run writes of people, watches and alarms, and the next one reads."""

import contextlib
from dataclasses import replace

import pytest

from monitor.model.alarm_record import AlarmRecord
from monitor.model.sessions import SessionRecord
from monitor.model.wearers import Assignment, Wearer
from monitor.store import database
from monitor.store.records import KEPT_ASSIGNMENTS, SampleBlock, WatchRecord, WatchState, WearerRecord
from monitor.store.tables import Tables
from monitor.store.write_queue import WriteQueue

ADA = Wearer("Ada", "Crew 1", {"tachycardia_bpm": 170}, id="a", age=41, changed_at_s=5.0)


@pytest.fixture
def tables(tmp_path):
    with contextlib.closing(database.open_writer(tmp_path)) as connection:
        yield Tables(connection)


def session(session_id, device, **more):
    stream = {"boot": "", "rate_hz": 250, "unit": "mV", "channels": 1, "first_index": 0, "end_index": 0}
    return SessionRecord(
        id=session_id, device=device, settings="{}", started_at_s=1, last_data_at_s=1, **stream, **more
    )


def closed_alarm(alarm_id, device, **more):
    alarm = AlarmRecord(alarm_id, device, "s", "asystole", "cleared", "", 1, 2, 1, 2, 2, reason="recovered")
    return replace(alarm, **more)


def test_people_and_watches_are_replaced_and_forgotten(tables):
    tables.write([WearerRecord("a", Wearer(id="a")), WearerRecord("b", Wearer("Bo", id="b"))])
    tables.write([WatchRecord("p1", WatchState()), WatchRecord("p2", WatchState())])
    tables.write([WearerRecord("a", ADA), WearerRecord("b", None)])
    tables.write([WatchRecord("p1", WatchState(False, 7.5)), WatchRecord("p2", None)])
    recovery = tables.recovery()
    assert [(each, each.id, each.changed_at_s) for each in recovery.wearers] == [(ADA, "a", 5.0)]
    assert recovery.watches == {"p1": WatchState(False, 7.5)}


def test_all_assignments_are_kept_and_the_last_of_each_device_come_back(tables):
    many = [Assignment("p1", ADA, n + 1.0, n + 2.0) for n in range(20)]
    tables.write([Assignment("p2"), *(replace(each, until_s=None) for each in many), *many[::-1]])
    tables.discard_ended_before(1e12)
    assert tables.recovery().assignments == [Assignment("p2"), *many[-KEPT_ASSIGNMENTS:]]
    assert len(list(tables.select(Assignment, "true"))) == 21


def test_alarms_in_view_come_back_with_the_latest_told_of_each_device_that_is_unfinished(tables):
    unfinished = session("u", "p1", assigned_at_s=3.0, watch_from_s=60.0)
    latched = closed_alarm("latched", "p2", latched=True, assigned_at_s=3, watch_from_s=4, watch_until_s=5)
    told = [closed_alarm(f"told-{n}", "p1") for n in range(70)]
    filed = [closed_alarm(f"filed-{n}", "p1", late=True, reason=None) for n in range(70)]
    tables.write([session("t", "p1"), unfinished, session("f", "p2", ended_at_s=2.0)])
    tables.write([*told[:30], latched, *told[30:], *filed, closed_alarm("finished", "p2")])
    recovery = tables.recovery()
    assert recovery.alarms == [*told[6:30], latched, *told[30:]]
    assert recovery.unfinished[-1] == unfinished


def test_a_full_queue_keeps_the_newest_version_of_what_cannot_be_made_again():
    queue = WriteQueue(20_000)
    newest = [WearerRecord("a", ADA), Assignment("p", ADA, 0, 9), Assignment("p", from_s=9)]
    newest.append(WatchRecord("p", None))
    for record in (WearerRecord("a", None), Assignment("p"), WatchRecord("p", WatchState()), *newest):
        queue.add(record)
    for n in range(100):
        queue.add(SampleBlock("s", n, n + 1, bytes(1000)))
        queue.add(session(f"s{n}", "p"))
    assert queue.oldest()[:4] == newest and all(queue.dropped.values())


def test_no_row_outlasts_its_session_or_the_retention(tables):
    run = tables.connection.execute
    with_session = """SELECT t.name FROM sqlite_master AS t, pragma_table_info(t.name) AS c
        WHERE t.type = 'table' AND c.name = 'session_id' AND t.name != 'discarded'"""
    names = [name for (name,) in run(with_session)]
    tables.write([session("1", "p", ended_at_s=5.0), session("2", "p", ended_at_s=50.0)])
    for name in names:
        count = len(run(f"PRAGMA table_info({name})").fetchall())
        for value in "12":
            run(f"INSERT INTO {name} VALUES ({', '.join(value * count)})")
    run("UPDATE alarms SET state = 'cleared', latched = 0")
    run("INSERT INTO positions VALUES ('phone', 5, NULL, 0, 0, 8), ('phone', 50, NULL, 0, 0, 8)")
    run("INSERT INTO shifts VALUES ('over', 1, 5), ('going on', 1, NULL)")
    assert tables.discard_ended_before(10) == 1
    while tables.sweep():
        pass
    for name in names:
        assert run(f"SELECT session_id FROM {name} WHERE session_id NOT NULL").fetchall() == [("2",)]
    assert run("SELECT at_s FROM positions WHERE device = 'phone'").fetchall() == [(50,)]
    assert run("SELECT team FROM shifts").fetchall() == [("going on",)]
