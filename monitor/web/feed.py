"""The dashboard's WebSocket.

A browser answers every frame, and gets the next only then. So nothing queues for one that has stopped
reading, and no backlog of old frames can reach a screen as if it were live.
"""

import asyncio
import json
import logging
import time
from collections.abc import Callable
from contextlib import suppress

from aiohttp import WSCloseCode, WSMsgType, web

from monitor.web.counters import Counters
from monitor.web.credentials import Credentials
from monitor.web.frames import TICK_S, Frames, Viewer
from monitor.web.responses import RequestError, to_json
from monitor.web.view import MonitorView

_MOST_DASHBOARDS = 64
_MOST_TILES = 200
_LONGEST_MESSAGE_BYTES = 32_768
_STALLED_AFTER_S = 15.0
_SHORTEST_PAUSE_S = 0.1
_log = logging.getLogger(__name__)


class _Connection:
    def __init__(
        self, socket: web.WebSocketResponse, frames: Frames, has_logged_out: Callable[[], bool]
    ) -> None:
        self._socket = socket
        self._frames = frames
        self._has_logged_out = has_logged_out
        self._viewer = Viewer()
        self._answered = asyncio.Event()
        self._looked_elsewhere = asyncio.Event()

    async def listen(self) -> None:
        async for message in self._socket:
            if message.type is not WSMsgType.TEXT or not self._take(message.data):
                await self._socket.close(code=WSCloseCode.UNSUPPORTED_DATA)
                return

    async def push(self) -> None:
        """Send frames until the browser logs out. Raises TimeoutError when it has stalled."""
        while not self._has_logged_out():
            self._answered.clear()
            self._looked_elsewhere.clear()
            frame = to_json(await self._frames.next_for(self._viewer))
            async with asyncio.timeout(_STALLED_AFTER_S):
                await self._socket.send_str(frame)
                await self._answered.wait()
            await asyncio.sleep(_SHORTEST_PAUSE_S)
            # All dashboards wake just after the same tick, and so share its work.
            with suppress(TimeoutError):
                async with asyncio.timeout(TICK_S - time.monotonic() % TICK_S + 0.005):
                    await self._looked_elsewhere.wait()

    def _take(self, text: str) -> bool:
        try:
            message = json.loads(text)
        except (ValueError, RecursionError):
            return False
        match message:
            case "next":
                self._answered.set()
            case {"tiles": list(tiles), "page": str() | None as page}:
                self._viewer.tiles = tuple(name for name in tiles[:_MOST_TILES] if isinstance(name, str))
                self._viewer.page = page
                self._looked_elsewhere.set()
            case _:
                return False
        return True


class Feed:
    def __init__(self, view: MonitorView, credentials: Credentials, counters: Counters) -> None:
        self._frames = Frames(view)
        self._credentials = credentials
        self._counters = counters
        self._requests: dict[int, web.Request] = {}
        counters.dashboards.set_function(lambda: len(self._requests))

    async def handle(self, request: web.Request) -> web.StreamResponse:
        if len(self._requests) >= _MOST_DASHBOARDS:
            self._counters.refused.labels("too_many_dashboards").inc()
            raise RequestError(503, f"{_MOST_DASHBOARDS} dashboards are open already; close one")
        # Only a logout ends the feed, not the age of this cookie, which the page goes on renewing.
        login_id = self._credentials.login_of(request)

        def has_logged_out() -> bool:
            return login_id is not None and self._credentials.has_logged_out(login_id)

        self._requests[id(request)] = request
        try:
            socket = web.WebSocketResponse(max_msg_size=_LONGEST_MESSAGE_BYTES, compress=False, timeout=1)
            await socket.prepare(request)
            await self._serve(request, _Connection(socket, self._frames, has_logged_out))
            return socket
        finally:
            del self._requests[id(request)]

    async def close_all(self, _app: web.Application) -> None:
        for request in self._requests.values():
            _cut_off(request)

    async def _serve(self, request: web.Request, connection: _Connection) -> None:
        listening, pushing = asyncio.create_task(connection.listen()), asyncio.create_task(connection.push())
        try:
            await asyncio.wait((listening, pushing), return_when=asyncio.FIRST_COMPLETED)
            if pushing.done():
                _cut_off(request)
                if isinstance(error := pushing.exception(), TimeoutError):
                    self._counters.stalled.inc()
                elif error is not None and not isinstance(error, ConnectionError):
                    _log.error("a dashboard could not be updated", exc_info=error)
        finally:
            listening.cancel()
            pushing.cancel()
            await asyncio.gather(listening, pushing, return_exceptions=True)


def _cut_off(request: web.Request) -> None:
    """A polite close would wait for a browser that may never read again."""
    if request.transport is not None:
        request.transport.abort()
