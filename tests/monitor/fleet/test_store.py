import asyncio
import json
import math
from dataclasses import replace
from types import SimpleNamespace

import pytest

from drivers.transports.nats.connection import ClusterError
from monitor.alarms.state import Update
from monitor.fleet import announcer, layout
from monitor.fleet.fence import DeposedError, Fence, Head
from monitor.fleet.partition_writer import PartitionWriter
from monitor.fleet.store import FleetStore
from monitor.model.alarm_record import AlarmRecord
from monitor.model.outgoing import OutgoingAlarm
from monitor.model.sessions import SessionRecord
from monitor.model.wearers import Wearer
from monitor.store.reader import Reader
from monitor.store.records import Checkpoint, EventBlock, Grading, Restart, SampleBlock, Settled, WearerRecord

HEAD = Head(sequence=1, held=(), heard_at_s=0.0, on_time=True, position=("a", 0))


def session(name, device="p1", started_at_s=1e9, **changes):
    return SessionRecord(
        id=name,
        device=device,
        boot="a",
        rate_hz=250.0,
        unit="uV",
        channels=1,
        settings="{}",
        first_index=0,
        end_index=0,
        started_at_s=started_at_s,
        last_data_at_s=started_at_s,
        **changes,
    )


def progress(name, number):
    """The records of a session's tenth second number `number`."""
    return [
        SampleBlock(name, 10 * number, 10 * number + 10, b"samples %d" % number),
        EventBlock(name, number, 10.0 * number, 10.0 * number + 10, b"events %d" % number),
        Checkpoint(name, 10 * number + 10, number + 1, b"snapshot %d" % number),
    ]


async def owner(cluster, name):
    fence = await Fence(cluster, 0).read()
    await fence.write(owner=name)
    writer = PartitionWriter(FleetStore(cluster), fence, 1e9)
    return writer, await writer.recover()


async def commit(writer, *records):
    for record in records:
        writer.queue.add(record)
    staged = writer.stage()
    await writer.commit(staged, dict.fromkeys(staged, HEAD), 0.0)


async def event_numbers(reader, name="s1"):
    return [block.number for block in await reader.event_blocks(name, 0, 0, math.inf, 100)]


async def test_a_deposed_owner_writes_nothing_and_its_successor_starts_from_the_last_commit(cluster):
    old, _ = await owner(cluster, "old")
    await commit(old, session("s1"), *progress("s1", 0))
    old.queue.add(progress("s1", 1)[1])
    assert await event_numbers(Reader(old, {})) == [0, 1]

    new, recovery = await owner(cluster, "new")
    assert recovery.unfinished == [session("s1")]
    assert await new.archive.checkpoint("s1") == progress("s1", 0)[2]
    last_sequence = (await cluster.api(f"STREAM.INFO.{layout.STREAM}"))["state"]["last_seq"]
    with pytest.raises(DeposedError):
        await commit(old, session("s2"), session("s1", ended_at_s=1.0))
    assert (await cluster.api(f"STREAM.INFO.{layout.STREAM}"))["state"]["last_seq"] == last_sequence
    await commit(new, *progress("s1", 1))
    assert await event_numbers(FleetStore(cluster)) == [0, 1]


@pytest.mark.parametrize("reached_the_server", [True, False])
async def test_a_commit_without_an_answer_happens_once(cluster, monkeypatch, reached_the_server):
    writer, _ = await owner(cluster, "one")
    await commit(writer, session("s1"), *progress("s1", 0))
    store = cluster.store

    async def unanswered(*arguments):
        monkeypatch.undo()
        if reached_the_server:
            await store(*arguments)
        raise ClusterError("no answer")

    monkeypatch.setattr(cluster, "store", unanswered)
    await commit(writer, *progress("s1", 1))
    assert await event_numbers(FleetStore(cluster)) == [0, 1]


async def test_events_wait_for_the_record_that_counts_them_and_a_restart_replaces_them(cluster):
    writer, store = (await owner(cluster, "one"))[0], FleetStore(cluster)
    await commit(writer, session("s1"), *progress("s1", 0), *progress("s1", 1)[:2])
    assert await event_numbers(store) == [0]
    await commit(writer, progress("s1", 1)[2])
    assert await event_numbers(store) == [0, 1]
    await commit(
        writer, Restart("s1"), progress("s1", 0)[1], Grading("s1", b"grade"), session("s1", ended_at_s=1.0)
    )
    assert (await event_numbers(store), await store.grading("s1")) == ([0], b"grade")
    assert not (await owner(cluster, "two"))[1].unfinished


async def test_a_successor_has_the_alarms_the_wearers_and_the_messages_that_are_still_unsent(cluster):
    old, _ = await owner(cluster, "old")
    alarm = AlarmRecord("s1-asystole-1", "p1", "s1", "asystole", "raised", "", 1.0, None, 1e9, None, None)
    sent, unsent = OutgoingAlarm(alarm, "mqtt"), OutgoingAlarm(alarm, "webhook")
    await commit(old, alarm, sent, unsent, WearerRecord("p1", Wearer("Alpha 1")))
    await commit(old, Settled(sent.key), replace(alarm, state="cleared", late=True))  # filed anew

    new, recovery = await owner(cluster, "new")
    assert (recovery.alarms, recovery.unsent) == ([alarm], (unsent,))
    assert recovery.wearers == [Wearer("Alpha 1")]
    assert await new.archive.alarms(10, None, "p1", None) == [alarm]


@pytest.mark.parametrize("store_answers", [True, False])
async def test_an_alarm_is_stored_before_it_is_sent_unless_the_store_hangs(
    cluster, monkeypatch, store_answers
):
    writer, _ = await owner(cluster, "old")
    store, posted = cluster.store, asyncio.Queue()

    async def slow_store(*arguments):
        await asyncio.sleep(0.2 if store_answers else math.inf)
        return await store(*arguments)

    monkeypatch.setattr(cluster, "store", slow_store)
    monkeypatch.setattr(announcer, "_STORED_WITHIN_S", 60 if store_answers else 0.1)
    notifier = SimpleNamespace(
        address=lambda record: [OutgoingAlarm(record, "mqtt")],
        post=lambda outgoing, *_: posted.put_nowait(outgoing.record),
    )
    telling = announcer.FleetAnnouncer(writer, notifier, lambda: True)
    alarm = AlarmRecord("s1-no_data-1", "p1", "s1", "no_data", "raised", "", 1.0, None, 1e9, None, None)
    async with asyncio.TaskGroup() as tasks:
        parts = [tasks.create_task(part) for part in (writer.keep_saving(), telling.run())]
        telling.publish([Update(alarm, is_news=True)])
        assert await posted.get() == alarm
        for task in parts:  # the worker dies as the message leaves
            task.cancel()
    monkeypatch.undo()
    assert (await owner(cluster, "new"))[1].alarms == [alarm] * store_answers


async def test_a_partition_that_release_1_0_wrote_is_taken_over(cluster):
    alarm = {
        "id": "a",
        "device": "p1",
        "session_id": None,
        "kind": "no_data",
        "state": "raised",
        "detail": "",
    }
    alarm |= {"start_s": 0.0, "raised_at_s": 1.0, "late": False}
    alarm |= dict.fromkeys(("end_s", "acknowledged_at_s", "cleared_at_s"))
    head = {"sequence": 1, "held": [], "heard_at_s": 1.0, "on_time": False, "position": ["a", 250]}
    state = {"owner": "", "serial": 1, "time_s": 1.0, "alarms": {"a": {"record": alarm, "sent": "raised"}}}
    state["devices"] = {"p1": {**head, "alarms": [alarm], "sessions": []}}
    await cluster.store(layout.subject("partition", "0"), json.dumps(state).encode())
    _, recovery = await owner(cluster, "new")
    assert [each.kind for each in recovery.alarms] == ["no_data"] and recovery.ends["p1"].index == 250


async def test_any_range_of_blocks_is_found_among_those_of_other_sessions(cluster):
    writer, store = (await owner(cluster, "one"))[0], FleetStore(cluster)
    await commit(writer, session("s1"), session("s2", "p2"))
    for number in range(12):
        await commit(writer, *progress("s1", number), *progress("s2", number))
    for first in range(0, 130, 5):
        expected = [progress("s1", n)[0] for n in range(12) if 10 * n + 10 > first and 10 * n < first + 22]
        assert await store.sample_blocks("s1", first, first + 22, 100) == expected
    assert [block.number for block in await store.event_blocks("s2", 5, 35.0, 75.0, 2)] == [5, 6]


async def test_more_sessions_than_one_batch_holds_are_listed_in_pages_and_expire(cluster):
    writer, store = (await owner(cluster, "one"))[0], FleetStore(cluster)
    hours = [session(f"s{n}", f"p{n // 590}", 1e9 + 3600 * n) for n in range(600)]
    hours = [replace(record, ended_at_s=record.started_at_s + 1) for record in hours]
    await commit(writer, *hours)
    first = await store.sessions(30, None, None)
    assert first + await store.sessions(1000, first[-1].id, None) == hours[::-1]
    assert await store.sessions(100, None, "p1") == hours[:589:-1]

    assert await store.delete_ended_before(hours[3].started_at_s) == 3
    assert await store.sessions(100, "s5", None) == [hours[4], hours[3]]
    assert not [name for name in await cluster.subjects(layout.STREAM, ">") if name.endswith(".s2")]


async def test_retention_spares_a_session_until_its_alarm_has_been_seen(cluster):
    writer, store = (await owner(cluster, "one"))[0], FleetStore(cluster)
    alarm = AlarmRecord("s1-asystole-1", "p1", "s1", "asystole", "raised", "", 1.0, None, 1e9, None, None)
    await commit(writer, session("s1", ended_at_s=1e9), alarm)
    assert await store.delete_ended_before(2e9) == 0
    await commit(writer, replace(alarm, state="cleared", reason="acknowledged"))
    assert await store.delete_ended_before(2e9) == 1


@pytest.mark.parametrize("name", ["*", ">", "s1.x", "s1 x", ""])
async def test_a_name_from_a_url_is_never_a_pattern(cluster, name):
    writer, store = (await owner(cluster, "one"))[0], FleetStore(cluster)
    await commit(writer, session("s1"))
    with pytest.raises(KeyError):
        await store.delete(name)
    assert await store.sessions(10, None, name) == []
    assert await store.session("s1")
