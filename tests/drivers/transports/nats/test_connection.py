import asyncio
from types import SimpleNamespace

import aiomqtt
import nats.errors
import pytest
from pydantic import ValidationError

from drivers.errors import ConfigError
from drivers.transports.nats import ingest
from drivers.transports.nats.connection import Cluster
from drivers.transports.nats.ingest import (
    STREAM,
    Elections,
    FeedWatch,
    partition_of,
    prepare_ingest,
    relay_unacknowledged,
    revive_ingest,
    trim_ingest,
)
from drivers.transports.nats.reader import PartitionReader
from drivers.transports.nats.settings import NatsSettings
from monitor.fleet.fence import patiently
from tests.support.fleet import connected, one_server

PARTITIONS = 3
DEVICES = [f"patch-{number}" for number in range(12)]


@pytest.fixture
async def fleet(tmp_path):
    with one_server(tmp_path) as local:
        async with connected(local, partitions=PARTITIONS) as cluster:
            await patiently(lambda: prepare_ingest(cluster))
            async with aiomqtt.Client("127.0.0.1", local.mqtt_ports[0], timeout=60) as patch:
                yield local, cluster, patch


async def send(patch, devices, numbers, qos=1):
    for number in numbers:
        for device in devices:
            await patch.publish(f"patchwatch/{device}/ecg", b"%d" % number, qos)


async def read(reader, count):
    deliveries = []
    async with asyncio.timeout(90):
        while len(deliveries) < count:
            deliveries += await patiently(reader.read)
            await asyncio.sleep(0.02)
    return deliveries


def numbers(deliveries, device="p1"):
    return [int(delivery.payload) for delivery in deliveries if delivery.device == device]


async def test_each_device_arrives_in_order_in_the_partition_that_we_compute(fleet):
    _, cluster, patch = fleet
    await send(patch, DEVICES, range(5))
    for partition in range(PARTITIONS):
        own = [device for device in DEVICES if partition_of(device, PARTITIONS) == partition]
        deliveries = await read(PartitionReader(cluster, partition), 5 * len(own))
        assert own
        assert [numbers(deliveries, device) for device in own] == [list(range(5))] * len(own)


async def test_a_successor_gets_what_was_not_acknowledged_and_trimming_spares_it(fleet):
    _, cluster, patch = fleet
    partition = partition_of("p1", PARTITIONS)
    await send(patch, ["p1"], range(10))
    first = PartitionReader(cluster, partition)
    await first.acknowledge((await read(first, 10))[5].sequence)
    async with asyncio.timeout(90):
        while (await cluster.api(f"STREAM.INFO.{STREAM}"))["state"]["messages"] > 4:
            await trim_ingest(cluster)
    assert numbers(await read(PartitionReader(cluster, partition), 4)) == [6, 7, 8, 9]


async def test_a_reader_misses_and_repeats_nothing_when_another_pulls_from_its_consumer(fleet):
    _, cluster, patch = fleet
    owner, intruder = (PartitionReader(cluster, partition_of("p1", PARTITIONS)) for _ in range(2))
    await send(patch, ["p1"], range(3))
    deliveries = await read(owner, 3)
    await send(patch, ["p1"], range(3, 6))
    await read(intruder, 6)
    await send(patch, ["p1"], [6])
    assert numbers(deliveries + await read(owner, 4)) == list(range(7))


async def test_qos_0_is_relayed_and_qos_1_is_not_stored_twice(fleet):
    _, cluster, patch = fleet
    await relay_unacknowledged(cluster)
    await cluster.client.flush()
    await send(patch, ["p1"], [1])
    await send(patch, ["p1"], [0], qos=0)
    assert sorted(numbers(await read(PartitionReader(cluster, partition_of("p1", PARTITIONS)), 2))) == [0, 1]


async def test_an_acknowledged_message_waits_for_our_stream_while_one_that_only_listens_loses_it(fleet):
    """The MQTT acknowledgement waits for no stream but the server's own."""
    _, cluster, patch = fleet
    await cluster.ensure_stream("LISTENER", subjects=["patchwatch.*.ecg"], max_msgs=1, discard="new")
    config = await cluster.ensure_stream(STREAM)
    await cluster.api(f"STREAM.UPDATE.{STREAM}", {**config, "max_msgs": 1})
    await send(patch, ["p1"], range(3))
    await cluster.api(f"STREAM.UPDATE.{STREAM}", config)
    assert numbers(await read(PartitionReader(cluster, partition_of("p1", PARTITIONS)), 3)) == [0, 1, 2]
    assert (await cluster.api("STREAM.INFO.LISTENER"))["state"]["last_seq"] == 1


async def test_after_a_lone_servers_restart_the_feed_is_set_going_and_misses_nothing(tmp_path):
    async def send_anew(numbers):
        async with aiomqtt.Client("127.0.0.1", local.mqtt_ports[0], timeout=60) as patch:
            await send(patch, ["p1"], numbers)

    async def subject_once_fed():
        async with asyncio.timeout(90):
            while True:
                await watch.check()
                if watch.is_fed:
                    return (await ingest._feed(cluster))["config"]["deliver_subject"]

    with one_server(tmp_path) as local:
        async with connected(local, partitions=1) as cluster:
            await patiently(lambda: prepare_ingest(cluster))
            watch, reader = FeedWatch(cluster), PartitionReader(cluster, 0)
            subjects = [await subject_once_fed()]
            for first in (0, 10, 20):
                await send_anew(range(first, first + 3))
                local.servers[0].kill()
                local.servers[0].start()
                await patiently(lambda: ingest._feed(cluster))
                await send_anew(range(first + 3, first + 6))
                subjects.append(await subject_once_fed())
                await send_anew(range(first + 6, first + 10))
                assert numbers(await read(reader, 10)) == list(range(first, first + 10))
    # Where the server mends it the subject is another. On a busy machine it can get there first.
    assert len(set(subjects)) < len(subjects)


async def test_another_partition_count_is_refused(fleet):
    async with connected(fleet[0], partitions=8) as other:
        with pytest.raises(ConfigError, match="set partitions: 3"):
            await prepare_ingest(other)


@pytest.mark.parametrize(
    ("settings", "cure"),
    [
        ({"servers": ["nats://worker:hush@127.0.0.1"]}, "use username and password"),
        ({"servers": ["127.0.0.1:4222"]}, "nats://HOST"),
        ({"servers": ["nats://127.0.0.1:1", "tls://127.0.0.1:2"]}, "must all be"),
        ({"password": "hush"}, "give both"),
        ({"tls": {"ca_file": "ca.pem"}}, "tls://"),
    ],
)
def test_wrong_settings_name_the_cure_and_no_secret(settings, cure):
    with pytest.raises(ValidationError, match=cure) as caught:
        NatsSettings(**settings)
    assert "hush" not in str(caught.value)


def answering(stream_info):
    """A cluster whose stream is in a state that real servers pass through only by chance."""
    calls = []

    async def api(call):
        calls.append(call)
        return {"created": moment(0), "ts": moment(50), "consumers": [], **stream_info}

    return SimpleNamespace(api=api, calls=calls)


def moment(second):
    return f"1970-01-01T00:00:{second:02}Z"


def led_since(second):
    return {"replicas": [{}, {}], **({"leader_since": moment(second)} if second is not None else {})}


@pytest.mark.parametrize(
    ("elected_s", "silent_s", "revived"),
    [(40, -1, True), (1, 9, True), (40, 0.5, False), (49, -1, False), (None, 9, False)],
)
async def test_a_feed_is_restarted_only_once_its_leader_has_had_time_to_ask_for_it(
    elected_s, silent_s, revived
):
    cluster = answering({"cluster": led_since(elected_s), "sources": [{"active": silent_s * 1e9}]})
    await revive_ingest(cluster)
    assert any("STEPDOWN" in call for call in cluster.calls) == revived


@pytest.mark.parametrize(
    ("elected_s", "gap_at_s", "waits"), [(None, 45, True), (40, 45, True), (20, 45, False), (0, 5, False)]
)
async def test_a_gap_is_waited_for_around_an_election_but_not_the_first(elected_s, gap_at_s, waits):
    assert await Elections(answering({"cluster": led_since(elected_s)})).repeats_are_due(gap_at_s) == waits


async def test_a_refused_login_stays_the_cause_when_the_server_only_hangs_up():
    cluster = Cluster(NatsSettings(servers=("nats://127.0.0.1:4222",)), "test")
    await cluster._note_error(nats.errors.AuthorizationError())
    await cluster._note_error(ConnectionResetError())
    assert "check username and password" in cluster.fault
