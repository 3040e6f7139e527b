"""A connection to a NATS cluster, and JetStream's JSON API over it.

The API is called directly, as the client library has no wrappers yet for what the fleet rests on:
atomic batches and the reset of a consumer.
"""

import asyncio
import json
import logging
import ssl
from base64 import b64decode
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import nats.errors
from nats.aio.client import Client

from drivers.errors import ConfigError, PatchwatchError
from drivers.transports.mqtt.settings import BrokerSettings
from drivers.transports.mqtt.tls import client_context
from drivers.transports.nats.settings import NatsSettings

_log = logging.getLogger(__name__)

_OLDEST_SERVER = (2, 14)  # the first that sources from an interest stream without loss
_LEAST_PAYLOAD_BYTES = 8 << 20  # the grading of a two-week session, or a block of the largest messages
_TIMEOUT_S = 2.0
RETRY_S = 0.25
_REFUSED = "the login was refused; check username and password"

# JetStream's error codes.
STREAM_NOT_FOUND = 10059
MESSAGE_NOT_FOUND = 10037

Json = dict[str, Any]


class ClusterError(PatchwatchError):
    """The cluster refused, with JetStream's `code`, or gave no answer, with code 0."""

    def __init__(self, cause: str, code: int = 0) -> None:
        super().__init__(cause)
        self.code = code


@dataclass(frozen=True, slots=True)
class Stored:
    subject: str
    sequence: int
    time_s: float
    data: bytes


class Cluster:
    def __init__(self, settings: NatsSettings, client_name: str) -> None:
        self.client = Client()
        self.settings = settings
        self._client_name = client_name
        self._fault = ""
        self._tls = None
        if settings.uses_tls:
            self._tls = client_context(BrokerSettings(url="mqtts://nats", tls=settings.tls))

    @property
    def fault(self) -> str:
        """Why there is no connection; empty while there is one."""
        return "" if self.client.is_connected else self._fault or "not connected yet"

    async def connect(self) -> None:
        """Returns once connected. From then on the client moves to another server by itself."""
        settings = self.settings
        await self.client.connect(
            list(settings.servers),
            name=self._client_name,
            user=settings.username,
            password=settings.password.get_secret_value() if settings.password else None,
            tls=self._tls,
            error_cb=self._note_error,
            reconnected_cb=self._forget_fault,
            max_reconnect_attempts=-1,
            reconnect_time_wait=RETRY_S,  # type: ignore[arg-type]
            # A server that hangs must be left well within a lease.
            ping_interval=1,
            max_outstanding_pings=max(2, int(settings.lease_s / 2)),
        )
        await self._forget_fault()
        version = self.client.connected_server_version
        if (version.major, version.minor) < _OLDEST_SERVER:
            raise ConfigError(
                f"nats-server {version.major}.{version.minor} is too old for a fleet: "
                f"install {_OLDEST_SERVER[0]}.{_OLDEST_SERVER[1]} or newer"
            )
        if self.client.max_payload < _LEAST_PAYLOAD_BYTES:
            raise ConfigError("the NATS server's max_payload is too small for a fleet: set max_payload: 8MB")

    async def close(self) -> None:
        if self.client.is_connected or self.client.is_reconnecting:
            await self.client.close()

    async def send(
        self, subject: str, data: bytes = b"", headers: Mapping[str, str] | None = None, reply: str = ""
    ) -> None:
        self._require_connection()
        try:
            await self.client.publish(subject, data, reply, dict(headers) if headers else None)
        except nats.errors.Error as error:
            raise ClusterError(str(error)) from None
        _honour_cancellation()

    async def ask(
        self,
        subject: str,
        data: bytes,
        headers: Mapping[str, str] | None = None,
        timeout_s: float = _TIMEOUT_S,
    ) -> bytes:
        self._require_connection()
        try:
            answer = await self.client.request(subject, data, timeout_s, headers=dict(headers or {}) or None)
        except (nats.errors.NoRespondersError, TimeoutError):
            raise ClusterError("the NATS cluster does not answer") from None
        except nats.errors.Error as error:
            raise ClusterError(str(error)) from None
        finally:
            _honour_cancellation()
        return answer.data

    async def store(
        self,
        subject: str,
        data: bytes,
        headers: Mapping[str, str] | None = None,
        timeout_s: float = _TIMEOUT_S,
    ) -> int:
        """The message's sequence in its stream, once a majority of the replicas has it."""
        return int(_checked(await self.ask(subject, data, headers, timeout_s))["seq"])

    async def api(self, call: str, body: Json | None = None) -> Json:
        return _checked(await self.ask(f"$JS.API.{call}", json.dumps(body).encode() if body else b""))

    async def ensure_stream(self, name: str, **config: Any) -> Json:
        """The stream's configuration. One that exists is left as its operator has tuned it."""
        try:
            info = await self.api(f"STREAM.INFO.{name}")
        except ClusterError as error:
            if error.code != STREAM_NOT_FOUND:
                raise
            config = {"name": name, "num_replicas": self.settings.replicas, **config}
            info = await self.api(f"STREAM.CREATE.{name}", config)
        return dict(info["config"])

    async def last(self, stream: str, subject: str) -> Stored | None:
        return await self._get(stream, {"last_by_subj": subject})

    async def next(self, stream: str, subject: str, sequence: int) -> Stored | None:
        """The first message on `subject`, which may have wildcards, at or after `sequence`."""
        return await self._get(stream, {"next_by_subj": subject, "seq": sequence})

    async def subjects(self, stream: str, pattern: str) -> list[str]:
        found: list[str] = []
        while True:
            page = await self.api(f"STREAM.INFO.{stream}", {"subjects_filter": pattern, "offset": len(found)})
            names = page["state"].get("subjects") or ()
            found += names
            if not names or len(found) >= page["total"]:
                return found

    async def purge(self, stream: str, *subjects: str) -> None:
        for subject in subjects:
            await self.api(f"STREAM.PURGE.{stream}", {"filter": subject})

    async def _get(self, stream: str, query: Json) -> Stored | None:
        # Only the stream's leader answers this call, so a write is never missed on a lagging replica.
        try:
            message = (await self.api(f"STREAM.MSG.GET.{stream}", query))["message"]
        except ClusterError as error:
            if error.code == MESSAGE_NOT_FOUND:
                return None
            raise
        time_s = unix_s(message["time"])
        return Stored(message["subject"], message["seq"], time_s, b64decode(message.get("data", "")))

    def _require_connection(self) -> None:
        # The client would keep the message, and send it when it is long out of date.
        if not self.client.is_connected:
            raise ClusterError(f"no connection to NATS: {self.fault}")

    async def _forget_fault(self) -> None:
        self._fault = ""

    async def _note_error(self, error: Exception) -> None:
        if isinstance(error, ssl.SSLError):
            fault = f"TLS failed ({error.reason}); check the source's tls settings"
        elif "authorization" in str(error).lower():
            fault = _REFUSED
        elif isinstance(error, OSError | nats.errors.StaleConnectionError):
            # A server that refuses a login hangs up, and now and then that is all that arrives.
            fault = _REFUSED if self._fault == _REFUSED else "a server cannot be reached"
        else:
            fault = type(error).__name__
        if fault != self._fault:
            _log.warning("NATS: %s", fault)
        self._fault = fault


def unix_s(timestamp: str) -> float:
    return datetime.fromisoformat(timestamp).timestamp()


def _checked(answer: bytes) -> Json:
    document: Json = json.loads(answer)
    if error := document.get("error"):
        raise ClusterError(f"JetStream: {error.get('description')}", error.get("err_code", 0))
    return document


def _honour_cancellation() -> None:
    """The client library swallows a cancellation that comes while it flushes."""
    task = asyncio.current_task()
    if task is not None and task.cancelling():
        raise asyncio.CancelledError
