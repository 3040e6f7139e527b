"""The JSON API under /api/v1."""

import asyncio
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import asdict, replace
from functools import partial
from itertools import takewhile
from typing import TypeVar

import numpy as np
from aiohttp import web
from numpy.typing import NDArray

from drivers.errors import InputError
from monitor.alarms.kinds import ALARM_KINDS
from monitor.model.sessions import Trace
from monitor.model.teams import is_team_asked
from monitor.model.wearers import ConflictError
from monitor.result import Result
from monitor.web.counters import Counters
from monitor.web.documents import Document, alarm_document, device_document, session_document, trace_document
from monitor.web.responses import (
    RequestError,
    check_parameters,
    count,
    flag,
    json_response,
    lookup,
    number,
    report_response,
    to_json,
)
from monitor.web.view import MonitorView

_PAGE = 100
_LONGEST_PAGE = 1000
_LONGEST_SAMPLES_S = 300
_LATEST_TIME_S = 1e9
_MOST_TREND_POINTS = 5000
_RESULTS_AT_ONCE = 8
_PIECE_CHARACTERS = 1 << 16
_STALLED_AFTER_S = 30.0
_T = TypeVar("_T")


class Api:
    """Work that grows with a session's length goes to `executor`, so the event loop only moves bytes."""

    def __init__(self, view: MonitorView, executor: Executor, counters: Counters) -> None:
        self._view = view
        self._executor = executor
        self._counters = counters
        self._results = asyncio.Semaphore(_RESULTS_AT_ONCE)

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/v1/devices", self._devices),
            web.get("/api/v1/devices/{name}", self._device),
            web.get("/api/v1/sessions", self._sessions),
            web.get("/api/v1/sessions/{id}", self._result, allow_head=False),
            web.delete("/api/v1/sessions/{id}", self._delete),
            web.post("/api/v1/sessions/{id}/end", self._end),
            web.get("/api/v1/sessions/{id}/samples", self._samples),
            web.get("/api/v1/sessions/{id}/trend", self._trend),
            web.get("/api/v1/sessions/{id}/report", self._report),
            web.get("/api/v1/alarms", self._alarms),
            web.post("/api/v1/alarms/{id}/acknowledge", self._acknowledge),
            web.post("/api/v1/alarms/{id}/close", self._close),
            web.get("/api/v1/alarms/{id}/strip", self._strip),
        ]

    async def _devices(self, request: web.Request) -> web.Response:
        team = request.query.get("team")
        devices = [status for status in self._view.devices() if is_team_asked(status.wearer.team, team)]
        devices.sort(key=lambda status: status.device)
        return json_response({"devices": [device_document(status) for status in devices]})

    async def _device(self, request: web.Request) -> web.Response:
        name = request.match_info["name"]
        with lookup("device", name):
            status = self._view.device(name)
        return json_response(device_document(status))

    async def _sessions(self, request: web.Request) -> web.Response:
        check_parameters(request, "limit", "before", "device")
        limit, before = _paging(request)
        with lookup("session", before):
            found = await self._view.sessions(limit + 1, before, request.query.get("device"))
        return _page("sessions", [session_document(info) for info in found], limit)

    async def _result(self, request: web.Request) -> web.StreamResponse:
        async with self._results:
            pieces = (await self._load(request.match_info["id"])).iter_json()
            response = web.StreamResponse(headers={"Content-Type": "application/json; charset=utf-8"})
            await response.prepare(request)
            try:
                while piece := await self._work(partial(_next_piece, pieces)):
                    async with asyncio.timeout(_STALLED_AFTER_S):
                        await response.write(piece)
                await response.write(b"\n")
            except BaseException as error:
                # Cut off without the closing chunk, so that the client cannot take a part for the whole.
                if request.transport is not None:
                    request.transport.abort()
                if not isinstance(error, TimeoutError):
                    raise
                self._counters.stalled.inc()
            return response

    async def _delete(self, request: web.Request) -> web.Response:
        session_id = request.match_info["id"]
        try:
            with lookup("session", session_id):
                await self._view.delete_session(session_id)
        except (InputError, ConflictError) as error:
            raise RequestError(409, str(error)) from None
        return web.Response(status=204)

    async def _end(self, request: web.Request) -> web.Response:
        session_id = request.match_info["id"]
        with lookup("session", session_id):
            return json_response(session_document(await self._view.end_session(session_id)))

    async def _samples(self, request: web.Request) -> web.Response:
        check_parameters(request, "start_s", "end_s", "cleaned")
        session_id, cleaned = request.match_info["id"], flag(request, "cleaned")
        start_s = number(request, "start_s", 0, 0, _LATEST_TIME_S)
        end_s = number(request, "end_s", start_s + 10, start_s, start_s + _LONGEST_SAMPLES_S)
        with lookup("session", session_id):
            trace = await self._view.stored_trace(session_id, start_s, end_s)
        if cleaned and trace.samples.size:
            trace = await self._cleaned(trace, end_s)
        text = await self._work(lambda: to_json({**trace_document(trace), "cleaned": cleaned}) + "\n")
        return web.Response(text=text, content_type="application/json")

    async def _cleaned(self, trace: Trace, end_s: float) -> Trace:
        from monitor.analysis.recording.cleaning import MARGIN_S, clean

        with lookup("session", trace.session_id):
            wide = await self._view.stored_trace(
                trace.session_id, max(0.0, trace.start_s - MARGIN_S), end_s + MARGIN_S
            )
        first = round((trace.start_s - wide.start_s) * trace.rate_hz)
        async with self._results:
            result = await self._load(trace.session_id)
            earlier = takewhile(lambda window: window.start_s < end_s + MARGIN_S, result.iter_windows())
            windows = (window for window in earlier if window.end_s > wide.start_s)
            samples = await self._work(lambda: clean(wide.samples, wide.rate_hz, wide.start_s, list(windows)))
        return replace(trace, samples=samples[:, first : first + trace.samples.shape[1]])

    async def _trend(self, request: web.Request) -> web.Response:
        check_parameters(request, "points")
        session_id = request.match_info["id"]
        with lookup("session", session_id):
            points = await self._view.trend(session_id, count(request, "points", 500, _MOST_TREND_POINTS))
        return json_response({"trend": [asdict(point) for point in points]})

    async def _report(self, request: web.Request) -> web.Response:
        check_parameters(request, "download")
        session_id, loop = request.match_info["id"], asyncio.get_running_loop()
        download = flag(request, "download")
        with lookup("session", session_id):
            info, wall_clock = await self._view.session(session_id), await self._view.wall_clock(session_id)

        def read(start_s: float, end_s: float) -> NDArray[np.float64]:
            reading = self._view.stored_trace(session_id, start_s, end_s)
            with lookup("session", session_id):
                return asyncio.run_coroutine_threadsafe(reading, loop).result(_STALLED_AFTER_S).samples

        def render(result: Result) -> tuple[str, str]:
            from monitor.web.report import POLICY, render_report

            page = render_report(
                result, read, title=info.device, wall_clock=wall_clock, timeline=info.timeline
            )
            return page, POLICY

        async with self._results:
            page, policy = await self._work(partial(render, await self._load(session_id)))
        return report_response(page, policy, info.id, download=download)

    async def _alarms(self, request: web.Request) -> web.Response:
        check_parameters(request, "limit", "before", "device", "session_id", "active")
        limit, before = _paging(request)
        device, session_id = request.query.get("device"), request.query.get("session_id")
        if flag(request, "active"):
            active = [
                alarm
                for status in self._view.devices()
                for alarm in status.alarms
                if device in (None, alarm.device) and session_id in (None, alarm.session_id)
            ]
            active.sort(key=lambda alarm: (ALARM_KINDS.index(alarm.kind), -alarm.raised_at_s))
            return _page("alarms", [alarm_document(alarm) for alarm in active], len(active))
        with lookup("alarm", before):
            found = await self._view.alarms(limit + 1, before, device, session_id)
        return _page("alarms", [alarm_document(alarm) for alarm in found], limit)

    async def _acknowledge(self, request: web.Request) -> web.Response:
        alarm_id = request.match_info["id"]
        with lookup("alarm", alarm_id):
            return json_response(alarm_document(await self._view.acknowledge(alarm_id)))

    async def _close(self, request: web.Request) -> web.Response:
        alarm_id = request.match_info["id"]
        try:
            with lookup("alarm", alarm_id):
                return json_response(alarm_document(await self._view.close_alarm(alarm_id)))
        except ConflictError as error:
            raise RequestError(409, str(error)) from None

    async def _strip(self, request: web.Request) -> web.Response:
        alarm_id = request.match_info["id"]
        with lookup("alarm", alarm_id):
            trace = await self._view.alarm_strip(alarm_id)
        if trace is None:
            raise RequestError(404, "no ECG was stored with this alarm")
        return json_response(trace_document(trace))

    async def _load(self, session_id: str) -> Result:
        with lookup("session", session_id):
            return await self._view.result(session_id)

    async def _work(self, job: Callable[[], _T]) -> _T:
        return await asyncio.get_running_loop().run_in_executor(self._executor, job)


def _paging(request: web.Request) -> tuple[int, str | None]:
    """An empty `before` is the first page, which is what a shell loop begins with."""
    return count(request, "limit", _PAGE, _LONGEST_PAGE), request.query.get("before") or None


def _page(key: str, documents: list[Document], limit: int) -> web.Response:
    """`documents` holds one more than `limit` if there is a further page."""
    following = documents[limit - 1]["id"] if len(documents) > limit else None
    return json_response({key: documents[:limit], "next": following})


def _next_piece(pieces: Iterator[str]) -> bytes:
    gathered = bytearray()
    for piece in pieces:
        gathered += piece.encode()
        if len(gathered) >= _PIECE_CHARACTERS:
            break
    return bytes(gathered)
