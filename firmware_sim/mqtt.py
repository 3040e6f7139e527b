"""Publishes the messages of many simulated patches over one MQTT connection, each when it is due."""

import heapq
import math
import socket
import ssl
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from firmware_sim.encoding import Message, encode_frame
from firmware_sim.patch import Patch

_TICK_S = 0.02  # messages that fall due within this go out together, which saves wake-ups
_MAX_UNACKNOWLEDGED = 200
_ANSWER_S = 10.0
_RETRY_S = 0.5
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class BrokerError(Exception):
    """The broker cannot be reached, or refuses."""


@dataclass(frozen=True, slots=True)
class Broker:
    hostname: str
    port: int
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls_context: ssl.SSLContext | None = None


class Publisher:
    """While the broker is away the patches wait, and then catch up, as if each had a large buffer."""

    def __init__(self, broker: Broker, encode: Callable[[Message], bytes] = encode_frame) -> None:
        self.messages_sent = 0
        self.samples_sent = 0
        self.messages_acknowledged = 0
        self.worst_lag_s = 0.0  # of a message behind its due time
        self.started_at_s: dict[str, float] = {}  # Unix time of each patch's first sample, in real time
        self._broker = broker
        self._encode = encode
        self._answer: ReasonCode | None = None
        self._client = paho.Client(CallbackAPIVersion.VERSION2)
        self._client.max_inflight_messages_set(0)
        self._client.on_connect = lambda _c, _u, _f, answer, _p: setattr(self, "_answer", answer)
        self._client.on_publish = self._count_acknowledgement
        self._client.on_socket_open = _send_at_once
        if broker.username:
            self._client.username_pw_set(broker.username, broker.password)
        if broker.tls_context:
            self._client.tls_set_context(broker.tls_context)

    def connect(self) -> None:
        try:
            self._client.connect(self._broker.hostname, self._broker.port)
        except OSError as error:
            raise BrokerError(error.strerror or str(error)) from None
        deadline_s = time.monotonic() + _ANSWER_S
        while self._answer is None and time.monotonic() < deadline_s and not self._client.loop(0.1):
            pass
        if self._answer is None or self._answer.is_failure:
            raise BrokerError(str(self._answer or "it does not answer as an MQTT broker"))

    def play(self, patches: Sequence[Patch], stop: threading.Event, speed: float = 1.0) -> None:
        """Until every patch has ended or `stop` is set. An infinite `speed` waits for nothing."""
        began_s = time.monotonic()
        # Real patches are not switched on together.
        offsets_s = [number * _GOLDEN_RATIO % 1 for number in range(len(patches))]
        if speed == 1:  # at any other there is no true time of sampling to report
            self.started_at_s = {patch.name: time.time() + offsets_s[n] for n, patch in enumerate(patches)}
        due = [(offsets_s[number] + patch.due_s, number) for number, patch in enumerate(patches)]
        heapq.heapify(due)
        while due and not stop.is_set():
            due_s, number = due[0]
            lag_s = time.monotonic() - began_s - due_s / speed
            if lag_s < 0 or self._unacknowledged >= _MAX_UNACKNOWLEDGED or not self._client.is_connected():
                self._serve_connection(min(max(-lag_s, _TICK_S), 0.2) if lag_s < 0 else 0.0)
                continue
            self.worst_lag_s = max(self.worst_lag_s, lag_s)
            patch = patches[number]
            self._send(patch.name, patch.step(self.started_at_s.get(patch.name)))
            if patch.has_ended:
                heapq.heappop(due)
            else:
                heapq.heapreplace(due, (offsets_s[number] + patch.due_s, number))
        for patch in patches:
            self._send(patch.name, patch.switch_off(self.started_at_s.get(patch.name)))

    def close(self) -> None:
        """Raises BrokerError if the broker has not confirmed every message."""
        deadline_s = time.monotonic() + _ANSWER_S
        while self._unacknowledged and time.monotonic() < deadline_s:
            self._serve_connection(0.0)
        self._client.disconnect()
        if self._unacknowledged:
            raise BrokerError(f"it did not confirm the last {self._unacknowledged} messages")

    @property
    def _unacknowledged(self) -> int:
        return self.messages_sent - self.messages_acknowledged

    def _send(self, name: str, messages: list[Message]) -> None:
        for message in messages:
            self._client.publish(f"patchwatch/{name}/ecg", self._encode(message), qos=1)
            self.messages_sent += 1
            self.samples_sent += message.samples.shape[1]

    def _serve_connection(self, idle_s: float) -> None:
        time.sleep(idle_s)
        if self._client.loop(0.0 if idle_s else 0.1):
            time.sleep(_RETRY_S)
            try:
                self._client.reconnect()
            except OSError:
                return

    def _count_acknowledgement(self, *_: object) -> None:
        self.messages_acknowledged += 1


def _send_at_once(_client: object, _userdata: object, connection: object) -> None:
    if isinstance(connection, socket.socket):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
