"""The replicated stream of patch messages, partitioned by device, and the reading of one partition.

The server acknowledges an MQTT message once it is in its own stream `$MQTT_msgs`. It does not wait for
any other stream on that subject, so a stream that merely listened would lose acknowledged messages
whenever it was electing a leader. Ours is therefore sourced from `$MQTT_msgs`, which keeps each message
until ours has it, and the subject mapping is part of that source.
"""

import asyncio
import json
import math
import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

from nats.aio.msg import Msg
from nats.aio.subscription import Subscription

from drivers.errors import ConfigError
from drivers.transports.nats import RETRY_S, Cluster, ClusterError

STREAM = "PATCHWATCH_ECG"
_MQTT_STREAM = "$MQTT_msgs"
_TOPIC = "patchwatch.*.ecg"
_RELAY = "patchwatch-relay"
_PARTITIONED = "patchwatch-ecg"
_BATCH = 500
_ANSWER_S = 2.0
_REPEATS_WITHIN_S = 15.0
_ACK_WAIT_NS = 900 * 10**9  # beyond any checkpoint: redelivery comes from a reset


async def prepare_ingest(cluster: Cluster) -> None:
    """Create what is missing. On return, a message that the MQTT port acknowledges will be read."""
    count = cluster.settings.partitions
    mapped = f"{_PARTITIONED}.{{{{partition({count},1)}}}}.{{{{wildcard(1)}}}}"
    # The server would create this itself, but only at the first MQTT connection: too late to be sourced.
    await cluster.ensure_stream(_MQTT_STREAM, subjects=["$MQTT.msgs.>"], retention="interest")
    config = await cluster.ensure_stream(
        STREAM,
        sources=[
            {"name": _MQTT_STREAM, "subject_transforms": [{"src": f"$MQTT.msgs.{_TOPIC}", "dest": mapped}]}
        ],
        subjects=[f"{_RELAY}.*"],
        subject_transform={"src": f"{_RELAY}.*", "dest": mapped},
        discard="new",
        metadata={"partitions": str(count)},
    )
    if (existing := config["metadata"].get("partitions")) != str(count):
        raise ConfigError(f"this fleet has {existing} partitions, not {count}: set partitions: {existing}")
    consumers = await cluster.api(f"CONSUMER.NAMES.{STREAM}")
    await asyncio.gather(
        *(_create_consumer(cluster, n) for n in range(count) if _consumer(n) not in consumers["consumers"])
    )
    consumers = await cluster.api(f"CONSUMER.NAMES.{_MQTT_STREAM}")
    feeds = [name for name in consumers["consumers"] if name.startswith("JS_SRC_")]
    if not feeds or not (await cluster.api(f"CONSUMER.INFO.{_MQTT_STREAM}.{feeds[0]}")).get("push_bound"):
        raise ClusterError(f"{STREAM} is not yet fed from the MQTT port")


def partition_of(device: str, partitions: int) -> int:
    """As the server's `partition` function has it: the 32-bit FNV-1a hash."""
    value = 0x811C9DC5
    for byte in device.encode():
        value = (value ^ byte) * 0x01000193 & 0xFFFFFFFF
    return value % partitions


def _consumer(partition: int) -> str:
    return f"partition-{partition}"


async def _create_consumer(cluster: Cluster, partition: int) -> None:
    config = {
        "durable_name": _consumer(partition),
        "filter_subject": f"{_PARTITIONED}.{partition}.*",
        "ack_policy": "all",
        "ack_wait": _ACK_WAIT_NS,
        "max_ack_pending": -1,
    }
    await cluster.api(
        f"CONSUMER.CREATE.{STREAM}.{_consumer(partition)}", {"stream_name": STREAM, "config": config}
    )


async def relay_unacknowledged(cluster: Cluster) -> None:
    """Pass on what `$MQTT_msgs` never sees: messages at QoS 0, and those of NATS clients."""

    async def relay(message: Msg) -> None:
        if (message.headers or {}).get("Nmqtt-Pub", "0") == "0":
            with suppress(ClusterError):
                await cluster.send(f"{_RELAY}.{message.subject.split('.')[1]}", message.data)

    await cluster.client.subscribe(_TOPIC, queue=_RELAY, cb=relay, pending_bytes_limit=16 << 20)


async def trim_ingest(cluster: Cluster) -> None:
    """Remove the messages that every partition has acknowledged."""
    # The newest stays: after an election the server finds its place in the source by it.
    keep_from = (await cluster.api(f"STREAM.INFO.{STREAM}"))["state"]["last_seq"]
    for partition in range(cluster.settings.partitions):
        info = await cluster.api(f"CONSUMER.INFO.{STREAM}.{_consumer(partition)}")
        if info["num_pending"] or info["num_ack_pending"]:
            keep_from = min(keep_from, info["ack_floor"]["stream_seq"] + 1)
    # To JetStream, a purge up to 0 is a purge of everything.
    if keep_from > 1:
        await cluster.api(f"STREAM.PURGE.{STREAM}", {"seq": keep_from})


class Elections:
    """When patches may still send again what the MQTT port failed to store.

    While `$MQTT_msgs` elects a leader, the server drops messages without acknowledging them. Then it stores
    later ones, and only some seconds after that closes the connection, upon which the patch repeats the
    dropped ones. A gap in that time is therefore worth waiting for.
    """

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._asked_at_s = -math.inf
        self._elected_at_s: float | None = None  # None while there is no leader
        self._turn = asyncio.Lock()

    async def repeats_are_due(self, stream_time_s: float) -> bool:
        async with self._turn:
            if time.monotonic() - self._asked_at_s > RETRY_S:
                self._elected_at_s, self._asked_at_s = await self._ask(), time.monotonic()
        return self._elected_at_s is None or abs(stream_time_s - self._elected_at_s) < _REPEATS_WITHIN_S

    async def _ask(self) -> float | None:
        try:
            info = await self._cluster.api(f"STREAM.INFO.{_MQTT_STREAM}")
        except ClusterError:
            return None
        if "leader_since" not in (group := info.get("cluster", {})):
            return None if group.get("replicas") else -math.inf
        elected_at_s, created_at_s = _unix_s(group["leader_since"]), _unix_s(info["created"])
        return elected_at_s if elected_at_s - created_at_s > _ANSWER_S else -math.inf


def _unix_s(timestamp: str) -> float:
    return datetime.fromisoformat(timestamp).timestamp()


@dataclass(frozen=True, slots=True)
class Delivery:
    device: str
    payload: bytes
    sequence: int
    stored_at_s: float  # Unix time by the server's clock


class PartitionReader:
    """Gives each unacknowledged message of one partition once, in order, through any loss of a server."""

    def __init__(self, cluster: Cluster, partition: int) -> None:
        # The server's time when it was last known that nothing was waiting; None while something is.
        self.drained_at_s: float | None = None
        self._server_offset_s = time.time() - time.monotonic()
        self._cluster = cluster
        self._consumer = f"{STREAM}.{_consumer(partition)}"
        self._inbox: Subscription | None = None
        self._arrived: asyncio.Queue[Msg] = asyncio.Queue()  # holds no more than was pulled
        self._next_delivery = 0
        self._given_through = 0
        self._receipts: dict[int, str] = {}

    def server_time_s(self) -> float:
        """Unix time as the server has it, whatever this host's clock says or does."""
        return time.monotonic() + self._server_offset_s

    async def read(self) -> list[Delivery]:
        """What is waiting, up to a batch. Raises ClusterError, after which reading can simply go on."""
        self.drained_at_s = None
        deliveries: list[Delivery] = []
        try:
            await self._pull(deliveries)
        except (ClusterError, TimeoutError) as error:
            await self.close()
            if not deliveries:
                await asyncio.sleep(RETRY_S)
                raise ClusterError(str(error) or "the NATS cluster does not answer") from None
        return deliveries

    async def acknowledge(self, through: int) -> None:
        """Everything up to this sequence is safe. A lost acknowledgement is made good by the next."""
        if covered := [sequence for sequence in self._receipts if sequence <= through]:
            receipts = [self._receipts.pop(sequence) for sequence in covered]
            await self._cluster.send(receipts[-1])

    async def close(self) -> None:
        inbox, self._inbox = self._inbox, None
        if inbox is not None and not self._cluster.client.is_closed:
            await inbox.unsubscribe()

    async def _rewind(self) -> Subscription:
        """Have JetStream deliver again all that is unacknowledged, whoever was given it before."""
        info = await self._cluster.api(f"CONSUMER.RESET.{self._consumer}")
        self._server_offset_s = _unix_s(info["ts"]) - time.monotonic()
        self._next_delivery = 1
        self._receipts.clear()
        self._arrived = asyncio.Queue()
        client = self._cluster.client
        return await client.subscribe(client.new_inbox(), cb=self._arrived.put)

    async def _pull(self, deliveries: list[Delivery]) -> None:
        self._inbox = self._inbox or await self._rewind()
        asked_at_s = self.server_time_s()
        pull = {"batch": _BATCH, "max_bytes": 2 * self._cluster.client.max_payload, "no_wait": True}
        await self._cluster.send(
            f"$JS.API.CONSUMER.MSG.NEXT.{self._consumer}",
            json.dumps(pull).encode(),
            reply=self._inbox.subject,
        )
        expected, received, is_drained = _BATCH, 0, False
        while received < expected:
            message = await self._next_message()
            if message.reply:
                received += 1
                self._take(message, deliveries)
                continue
            # The status that ends a short batch may overtake messages that are still being replicated.
            headers = message.headers or {}
            if headers.get("Status") not in ("404", "408") and "Nats-Pending-Messages" not in headers:
                raise ClusterError(f"JetStream answered a pull with status {headers.get('Status')}")
            expected -= int(headers.get("Nats-Pending-Messages", _BATCH))
            is_drained = headers["Status"] != "409"
        if is_drained:
            self.drained_at_s = asked_at_s

    async def _next_message(self) -> Msg:
        if not self._arrived.empty():
            return self._arrived.get_nowait()
        async with asyncio.timeout(_ANSWER_S):
            return await self._arrived.get()

    def _take(self, message: Msg, deliveries: list[Delivery]) -> None:
        metadata = message.metadata
        if metadata.sequence.consumer != self._next_delivery or metadata.num_delivered > 1:
            raise ClusterError("a delivery went astray")
        self._next_delivery += 1
        sequence = metadata.sequence.stream
        self._receipts[sequence] = message.reply
        if sequence > self._given_through:
            self._given_through = sequence
            device = message.subject.rpartition(".")[2]
            deliveries.append(Delivery(device, message.data, sequence, metadata.timestamp.timestamp()))
