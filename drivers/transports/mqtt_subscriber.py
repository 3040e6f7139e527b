"""One connection of the MQTT source. All use of aiomqtt's and paho's private parts is in this file.

aiomqtt acknowledges a message as it queues it, and has no way to pause reading. Here a message is
acknowledged when the intake says so, and the socket is left unread while the intake has no room.
"""

import asyncio
import io
import math
import socket
import ssl
from collections.abc import Awaitable
from typing import Any, TypeVar

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from drivers.settings.mqtt import MqttSettings
from drivers.transports.mqtt_client import client_options
from drivers.transports.mqtt_intake import Intake
from drivers.transports.mqtt_packets import PUBLISH, PacketSplitter, ProtocolError, read_publish

_KEEPALIVE_S = 10
_READ_BYTES = 1 << 16  # more than a TLS record, so nothing stays behind inside the TLS layer
_WIDEST_WINDOW = 65535
_T = TypeVar("_T")


class Subscriber(aiomqtt.Client):
    def __init__(self, settings: MqttSettings, identifier: str, intake: Intake, *, version_5: bool) -> None:
        session: dict[str, Any] = {"clean_session": not settings.session_expiry_s}
        if version_5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval = settings.session_expiry_s
            # Mosquitto would otherwise send 20 messages for each commit, and drop all past 1,000 waiting.
            properties.ReceiveMaximum = _WIDEST_WINDOW
            session = {
                "protocol": aiomqtt.ProtocolVersion.V5,
                "clean_start": session["clean_session"],
                "properties": properties,
            }
        super().__init__(identifier=identifier, keepalive=_KEEPALIVE_S, **session, **client_options(settings))
        self._intake = intake
        self._is_version_5 = version_5
        self._acknowledges_late = settings.acknowledge == "stored"
        self._splitter = PacketSplitter()
        self._resuming: asyncio.Task[None] | None = None
        self._is_abandoned = False
        self._client.manual_ack_set(True)
        self._client.disable_logger()  # the source says each fault once, with its cure

    async def subscribe_patiently(self, topic: str) -> None:
        """The answer comes behind the session's whole backlog, so only a lost link ends the wait."""
        answer = asyncio.ensure_future(self.subscribe(topic, qos=1, timeout=math.inf))
        try:
            await asyncio.wait([answer, self._disconnected], return_when=asyncio.FIRST_COMPLETED)
            if not answer.done():
                await self.wait_until_lost()
            if answer.result()[0] not in (0, 1):
                raise aiomqtt.MqttError("the broker refused the subscription")
        finally:
            answer.cancel()

    async def wait_until_lost(self) -> None:
        """Raises MqttError."""
        await asyncio.wait([self._disconnected])
        self._disconnected.result()
        raise aiomqtt.MqttError("the broker closed the connection")

    def stop_reading(self) -> None:
        if self._resuming:
            self._resuming.cancel()
        if connection := self._client.socket():
            self._loop.remove_reader(connection.fileno())

    def abandon(self) -> None:
        """Release the socket, which aiomqtt leaves open after a refused or unanswered connect."""
        self._is_abandoned = True
        self.stop_reading()
        self._client._sock_close()
        for future in (self._connected, self._disconnected):
            if future.done() and not future.cancelled():
                future.exception()

    def _on_socket_open(self, client: Any, userdata: Any, sock: Any) -> None:
        # This runs in the thread that connects, which may outlive the attempt.
        if self._is_abandoned:
            sock.close()
            raise ConnectionAbortedError
        # Or the last acknowledgements of a batch wait 40 ms for TCP's own.
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._loop.call_soon_threadsafe(self._begin, sock)

    def _begin(self, connection: socket.socket) -> None:
        if connection.fileno() >= 0:
            self._loop.add_reader(connection.fileno(), self._read, connection)
            self._misc_task = self._loop.create_task(self._misc_loop())

    def _read(self, connection: socket.socket) -> None:
        try:
            data = connection.recv(_READ_BYTES)
            if not data:
                raise ConnectionError("the broker closed the connection")
            # The answer to a ping may lie far back in a backlog. Any data shows that the broker lives.
            self._client._ping_t = 0.0
            self._splitter.feed(data)
            self._take_packets()
        except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
            return
        except (OSError, ProtocolError) as error:
            self._fail(str(error))
            return
        self._intake.note_lull()
        if not self._intake.room.is_set() and connection.fileno() >= 0:
            self.stop_reading()
            self._resuming = self._loop.create_task(self._resume(connection))

    def _fail(self, cause: str) -> None:
        waited_for = self._disconnected if self._connected.done() else self._connected
        if not waited_for.done():
            waited_for.set_exception(aiomqtt.MqttError(cause))
        self.stop_reading()

    def _on_disconnect(self, *arguments: Any, **named: Any) -> None:
        super()._on_disconnect(*arguments, **named)
        # aiomqtt would go on waiting for the answer to its CONNECT.
        self._fail("the broker closed the connection")

    async def _wait_for(self, fut: Awaitable[_T], timeout: float | None) -> _T:
        # aiomqtt uses asyncio.wait_for, which in Python 3.11 can swallow a cancellation.
        try:
            async with asyncio.timeout(None if timeout == math.inf else self.timeout):
                return await fut
        except TimeoutError:
            raise aiomqtt.MqttError("the broker does not answer") from None

    def _take_packets(self) -> None:
        while packet := self._splitter.next_packet():
            if packet.kind != PUBLISH:
                self._hand_to_paho(packet.data)
                continue
            message = read_publish(packet, has_properties=self._is_version_5)
            is_deferred = bool(message.qos) and self._acknowledges_late
            self._intake.take(message, self._acknowledge if is_deferred else None)
            if message.qos and not is_deferred:
                self._acknowledge(message.packet_id)

    def _hand_to_paho(self, packet: bytes) -> None:
        self._client._sock_recv = io.BytesIO(packet).read  # type: ignore[method-assign, assignment]
        try:
            self._client.loop_read()
        except Exception as error:  # paho lets many kinds escape on a malformed packet
            raise ProtocolError(f"the answer is not MQTT ({error})") from None

    def _acknowledge(self, packet_id: int) -> None:
        self._client.ack(packet_id, 1)

    async def _resume(self, connection: socket.socket) -> None:
        await self._intake.room.wait()
        if connection.fileno() >= 0:
            self._loop.add_reader(connection.fileno(), self._read, connection)
