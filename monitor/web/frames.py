"""What the dashboards are told, worked out once for all of them and sent only where it changed."""

import asyncio
import base64
import logging
import math
import time
from dataclasses import dataclass, field

import numpy as np

from monitor.model.sessions import Trace
from monitor.model.status import DeviceStatus
from monitor.web.documents import (
    Document,
    alarm_document,
    device_document,
    findings_document,
    second_document,
    wearer_document,
)
from monitor.web.view import MonitorView

TICK_S = 0.5
_ROWS_A_TICK, _MOST_TICKS = 500, 3  # more rows are worked out less often
_TILE_S = 8.0
_PAGE_S = 30.0
_LOWEST_DRAWN_RATE_HZ = 250
# In a fleet a trace comes from another worker, and alarms must not wait for one that is dead.
_TRACE_TIMEOUT_S = 1.0
_log = logging.getLogger(__name__)

Cursor = tuple[str, float]  # a session, and the signal time up to which its samples were sent
Piece = tuple[Document, Cursor]


@dataclass(slots=True)
class Viewer:
    """What one dashboard looks at, and what it has been sent."""

    tiles: tuple[str, ...] = ()
    page: str | None = None  # the device whose page is open
    rows: dict[str, Document] = field(default_factory=dict)
    cursors: dict[tuple[str, bool], Cursor] = field(default_factory=dict)


class Frames:
    def __init__(self, view: MonitorView) -> None:
        self._view = view
        self._tick = self._rows_tick = -1
        self._statuses: dict[str, DeviceStatus] = {}
        self._rows: dict[str, Document] = {}
        self._pieces: dict[tuple[str, bool, Cursor | None], asyncio.Task[Piece | None]] = {}
        self._failed: set[type[Exception]] = set()

    async def next_for(self, viewer: Viewer) -> Document:
        self._refresh()
        traces = await self._traces(viewer)
        self._refresh()
        rows, sent, health = self._rows, viewer.rows, self._view.health()
        viewer.rows = rows
        page = self._statuses.get(viewer.page or "")
        return {
            "now_s": time.time(),
            "ready": health.ready,
            "problems": health.problems,
            "sources_down": [name for name, ready in health.sources.items() if not ready],
            "rows": [row for name, row in rows.items() if sent.get(name) is not row],
            "gone": [name for name in sent if name not in rows],
            "traces": traces,
            "page": page and device_document(page),
        }

    def _refresh(self) -> None:
        if (tick := int(time.monotonic() / TICK_S)) == self._tick:
            return
        self._tick, self._pieces = tick, {}
        if tick - self._rows_tick < min(len(self._rows) / _ROWS_A_TICK, _MOST_TICKS):
            return
        self._statuses = {status.device: status for status in self._view.devices()}
        rows = {}
        for name, status in self._statuses.items():
            row, before = _row(status), self._rows.get(name)
            # An unchanged row keeps its identity, which is all that each viewer has to compare.
            rows[name] = before if before is not None and before == row else row
        self._rows_tick, self._rows = tick, rows

    async def _traces(self, viewer: Viewer) -> list[Document]:
        wanted = [(name, False) for name in viewer.tiles] + ([(viewer.page, True)] if viewer.page else [])
        viewer.cursors = {key: viewer.cursors[key] for key in wanted if key in viewer.cursors}
        tasks = {}
        for name, for_page in wanted:
            status = self._statuses.get(name)
            if status is None or not status.live or not status.has_waveform:
                continue
            cursor = viewer.cursors.get((name, for_page))
            key = (name, for_page, cursor if cursor and cursor[0] == status.session_id else None)
            if key not in self._pieces:
                self._pieces[key] = asyncio.create_task(self._piece(*key))
            tasks[name, for_page] = self._pieces[key]
        if tasks:
            await asyncio.wait(tasks.values())
        traces = []
        for watched, task in tasks.items():
            if piece := task.result():
                traces.append(piece[0])
                viewer.cursors[watched] = piece[1]
        return traces

    async def _piece(self, name: str, for_page: bool, cursor: Cursor | None) -> Piece | None:
        # A page takes the whole stretch, because beats and noise are judged seconds after their samples.
        after_s = None if for_page or cursor is None else cursor[1] - 0.02
        try:
            async with asyncio.timeout(_TRACE_TIMEOUT_S):
                trace = await self._view.live_trace(name, after_s, _PAGE_S if for_page else _TILE_S)
            return None if trace is None else _encode(name, for_page, trace, cursor)
        except (KeyError, TimeoutError):
            return None
        except Exception as error:
            if type(error) not in self._failed:
                self._failed.add(type(error))
                _log.exception("the live trace of %s could not be read", name)
            return None


def _row(status: DeviceStatus) -> Document:
    """Rounded to what a tile shows, so that a steady device costs no traffic."""
    window = status.window if status.live else None
    verdict = window.best if window else None
    return {
        "device": status.device,
        "session_id": status.session_id,
        "wearer": wearer_document(status.wearer),
        "on_duty": status.on_duty,
        "live": status.live,
        "age_s": None if status.live else _whole(status.data_age_s),
        "link": status.link,
        "link_detail": status.link_detail,
        "has_waveform": status.has_waveform,
        "battery_pct": _whole(status.battery_pct),
        "heart_rate_bpm": _whole(status.heart_rate_bpm) if status.live else None,
        "breathing_rate_per_min": _whole(window.breathing_rate_per_min) if window else None,
        "usable": verdict and verdict.usable,
        "quality_pct": verdict and _whole(100 * verdict.quality),
        "noise": verdict.noise if verdict else (),
        **second_document(status),
        "alarms": [alarm_document(alarm) for alarm in status.alarms],
        "unseen_alarms": [alarm_document(alarm) for alarm in status.cleared_unseen],
    }


def _whole(value: float | None) -> int | None:
    return round(value) if value is not None and math.isfinite(value) else None


def _encode(name: str, for_page: bool, trace: Trace, cursor: Cursor | None) -> Piece | None:
    """The samples past the cursor as float32, averaged in whole blocks where the rate is high."""
    block = max(1, int(trace.rate_hz // _LOWEST_DRAWN_RATE_HZ))
    rate_hz = trace.rate_hz / block
    offset = round(trace.start_s * trace.rate_hz)
    first, end = -(-offset // block), (offset + trace.samples.shape[1]) // block
    if cursor is not None and cursor[0] == trace.session_id:
        first = max(first, round(cursor[1] * rate_hz))
    if end <= first:
        return None
    rows = trace.samples if for_page else trace.samples[trace.channel : trace.channel + 1]
    samples = rows[:, first * block - offset : end * block - offset]
    if block > 1:
        samples = samples.reshape(len(rows), -1, block).mean(axis=2)
    document = {
        "device": name,
        "for_page": for_page,
        "session_id": trace.session_id,
        "rate_hz": rate_hz,
        "unit": trace.unit,
        "channel": trace.channel,
        "channels": len(rows),
        "first": first,
        "samples": base64.b64encode(np.clip(samples, -1e30, 1e30).astype("<f4").tobytes()).decode(),
        **(findings_document(trace) if for_page else {}),
    }
    return document, (trace.session_id, end / rate_hz)
