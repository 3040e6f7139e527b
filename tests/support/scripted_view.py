"""A MonitorView whose state a test sets, and the real HTTP server in front of it."""

import asyncio
import contextlib
import json
import threading
import time
import uuid
from collections import Counter
from dataclasses import replace
from functools import cache

import numpy as np

from drivers.errors import InputError
from firmware_sim.synthetic import SyntheticEcg
from monitor.alarms.kinds import KINDS
from monitor.analysis.settings import AlarmLimits
from monitor.model.events import AlarmChange, Beat, ChannelVerdict, Hrv, NoiseSpan, Second, Segment, Window
from monitor.model.sessions import SessionRecord, Trace, TrendPoint
from monitor.model.wall_clock import WallClock
from monitor.model.wearers import NOBODY, ConflictError, WearerChange
from monitor.result import EventLog, Grade, Result, Summary
from monitor.wearers.changes import apply_change
from monitor.web.server import serve
from monitor.web.settings import HttpSettings
from tests.support.statuses import view_of

RATE_HZ = 250
SPOILED_S = (60, 80)
HIDING_THE_WEARER = {"lead_off", "poor_signal", "no_data", "device_fault"}


@cache
def _ecg_uv():
    return SyntheticEcg(RATE_HZ).read(30 * RATE_HZ).samples


def read_ecg(start_s, end_s):
    """An endless ECG in microvolts."""
    return _ecg_uv().take(np.arange(round(start_s * RATE_HZ), round(end_s * RATE_HZ)), axis=1, mode="wrap")


def constructed_result(duration_s=120, source="p1", extra_events=()):
    """70 bpm throughout, but for muscle noise that makes `SPOILED_S` unreadable."""
    first_s, last_s = SPOILED_S
    log = EventLog()
    for start_s in range(0, duration_s - 9, 5):
        if first_s <= start_s <= last_s - 10:
            verdict = ChannelVerdict(False, 0.02, ("muscle",), (NoiseSpan("muscle", start_s, start_s + 10),))
        else:
            verdict = ChannelVerdict(True, 0.99, (), ())
        log.add([Window(start_s, start_s + 10, 70.0 if verdict.usable else None, 0, (verdict,))])
    log.add(Second(t, None if first_s <= t < last_s else 70.0, 0) for t in range(1, duration_s + 1))
    log.add(Beat(t, True, 60 / 70) for t in np.arange(0.3, duration_s, 60 / 70).tolist())
    blank = np.zeros(3, np.float32)
    log.add(Segment(start_s, start_s + 5, 1.0, blank, blank) for start_s in range(0, duration_s, 5))
    log.add([AlarmChange("tachycardia", 30.0, 42.0, "155 bpm"), *extra_events])
    log.add([Hrv(0, end_s, 0.9, 857.0, 51.0, 38.5, 12.0, 900.0, None) for end_s in (30, 90, duration_s)])
    grade = Grade(0, duration_s, "clean", 0.03, {"f1": 0.0, "f2": 0.125, "f3": 0.17})
    hours = tuple(replace(grade, start_s=t, end_s=t + 3600) for t in range(0, duration_s, 3600))
    weights = np.array([0.1 if first_s <= t < last_s else 0.9 for t in range(0, duration_s, 5)], np.float32)
    summary = Summary((SPOILED_S,), weights, grade, hours)
    return Result([log], source=source, rate_hz=RATE_HZ, duration_s=duration_s, unit="uV", summary=summary)


def session_info(session_id="p1-session", device="p1", duration_s=120, limits=None, **changes):
    start_s = 1_800_000_000.0
    ended = SessionRecord(
        id=session_id,
        device=device,
        boot="a",
        rate_hz=RATE_HZ,
        unit="uV",
        channels=1,
        settings=json.dumps({"alarms": dict(AlarmLimits()) if limits is None else limits}),
        first_index=0,
        end_index=round(duration_s * changes.get("rate_hz", RATE_HZ)),
        started_at_s=start_s,
        last_data_at_s=start_s + 120,
        ended_at_s=start_s + 120,
        end_reason="end",
        grade="clean",
        p_noisy=0.03,
    )
    return replace(ended, **changes)


def _page(items, limit, before, **filters):
    newest_first = list(reversed(items.values()))
    if before is not None:
        newest_first = newest_first[newest_first.index(items[before]) + 1 :]
    return [item for item in newest_first if all(v in (None, getattr(item, k)) for k, v in filters.items())][
        :limit
    ]


class ScriptedView:
    def __init__(self, *statuses, sessions=()):
        self.statuses = {}
        self.infos = {info.id: info for info in sessions}
        self.history = {}
        self.results = {}
        self.changes = []
        self.health_changes = {}
        self.traces_read = Counter()
        self._started_s = time.monotonic() - 100
        self.set(*statuses)

    def set(self, *statuses):
        self.statuses = self.statuses | {status.device: status for status in statuses}
        shown = (alarm for status in statuses for alarm in status.alarms + status.cleared_unseen)
        self.history = self.history | {alarm.id: alarm for alarm in shown}

    def health(self):
        return view_of(**self.health_changes).health()

    def devices(self):
        return list(self.statuses.values())

    own_devices = devices

    def device(self, name):
        return self.statuses[name]

    async def live_trace(self, device, after_s, longest_s):
        self.traces_read[device] += 1
        now_s = (time.monotonic() - self._started_s) // 0.5 * 0.5
        return self._trace(self.statuses[device].session_id, max(after_s or 0, now_s - longest_s), now_s)

    async def sessions(self, limit, before=None, device=None):
        return _page(self.infos, limit, before, device=device)

    async def session(self, session_id):
        return self.infos[session_id]

    async def result(self, session_id):
        return self.results.get(session_id) or constructed_result(source=self.infos[session_id].device)

    async def wall_clock(self, session_id):
        return WallClock(self.infos[session_id].started_at_s)

    async def stored_trace(self, session_id, start_s, end_s):
        return self._trace(session_id, start_s, min(end_s, self.infos[session_id].duration_s))

    async def trend(self, session_id, most_points):
        times_s = np.linspace(0, self.infos[session_id].duration_s, min(most_points, 24)).tolist()
        return [TrendPoint(t, None if 60 <= t < 80 else 70 + t % 7, 0.9, 38.5) for t in times_s]

    async def alarms(self, limit, before=None, device=None, session_id=None):
        return _page(self.history, limit, before, device=device, session_id=session_id)

    async def alarm_strip(self, alarm_id):
        alarm = self.history[alarm_id]
        return alarm.session_id and self._trace(alarm.session_id, alarm.start_s - 10, alarm.start_s + 2)

    async def acknowledge(self, alarm_id):
        alarm = replace(self.history[alarm_id], acknowledged_at_s=time.time())
        alarm = self.history[alarm_id] = (
            alarm if alarm.state == "cleared" else replace(alarm, state="acknowledged")
        )
        status = self.statuses[alarm.device]
        alarms = tuple(alarm if each.id == alarm_id else each for each in status.alarms)
        unseen = tuple(each for each in status.cleared_unseen if each.id != alarm_id)
        self.set(replace(status, alarms=alarms, cleared_unseen=unseen))
        return alarm

    async def close_alarm(self, alarm_id):
        alarm = self.history[alarm_id]
        status = self.statuses[alarm.device]
        if not alarm.latched and not any(each.kind in HIDING_THE_WEARER for each in status.alarms):
            raise ConflictError("the emergency is still seen in the live signal")
        self.set(replace(status, alarms=tuple(each for each in status.alarms if each.id != alarm_id)))
        self.history[alarm_id] = replace(alarm, state="cleared", reason="closed", cleared_at_s=time.time())
        return self.history[alarm_id]

    async def end_session(self, session_id):
        self.infos[session_id] = session_info(session_id, self.infos[session_id].device, end_reason="api")
        return self.infos[session_id]

    async def delete_session(self, session_id):
        if self.infos[session_id].ended_at_s is None:
            raise InputError("the session is open: end it first")
        del self.infos[session_id]

    async def change_wearer(self, device, change):
        status = self.statuses.get(device)
        info = status and self.infos.get(status.session_id)
        wearer, time_s = status.wearer if status else NOBODY, info and info.duration_s
        if change.wearer_id not in (None, wearer.id):
            raise ConflictError("wearer_id is not that of the device's wearer")
        wearer = replace(NOBODY, team=wearer.team) if change.release or change.hand_over else wearer
        update = apply_change(wearer, change, AlarmLimits(), now_s=time.time(), time_s=time_s)
        if not update.wearer.id and not change.release and change != WearerChange():
            update = replace(update, wearer=replace(update.wearer, id=uuid.uuid4().hex))
        self.changes.append((device, change))
        if status and (change.release or change.hand_over):
            left = [replace(each, latched=True) for each in status.alarms if KINDS[each.kind].is_emergency]
            status = replace(status, alarms=tuple(left), on_duty=change.hand_over)
        if status:
            self.set(replace(status, wearer=update.wearer))
        if info:
            self.infos[info.id] = replace(info, timeline=info.timeline + update.entries)
        return update

    def _trace(self, session_id, start_s, end_s):
        start_s = round(start_s * RATE_HZ) / RATE_HZ
        beats = tuple((float(t), t % 4 != 0) for t in range(int(start_s) + 1, int(end_s)))
        spans = tuple(NoiseSpan("muscle", t, t + 2) for t in range(int(start_s) // 6 * 6, int(end_s), 6))
        kinds = {time_s: "normal" if valid else "ventricular" for time_s, valid in beats}
        samples = read_ecg(start_s, end_s)
        return Trace(session_id, start_s, RATE_HZ, "uV", samples, 0, beats, spans, beat_kinds=kinds)


@contextlib.contextmanager
def serving(view, data_dir=None, **settings):
    """The server on a thread of its own, for tests that block. Gives its address."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    server = serve(view, HttpSettings(**{"port": 0, **settings}), data_dir)
    try:
        url = asyncio.run_coroutine_threadsafe(server.__aenter__(), loop).result()
        try:
            yield url
        finally:
            asyncio.run_coroutine_threadsafe(server.__aexit__(None, None, None), loop).result()
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
