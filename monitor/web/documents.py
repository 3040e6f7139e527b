"""The JSON form of what the view gives."""

import time
from dataclasses import asdict
from typing import Any

import numpy as np

from monitor.model.alarm_record import AlarmRecord
from monitor.model.events import BEAT_KINDS, NoiseSpan, Window
from monitor.model.sessions import SessionRecord, Trace
from monitor.model.status import DeviceStatus
from monitor.model.wearers import TimelineEntry, Wearer

Document = dict[str, Any]


def alarm_document(alarm: AlarmRecord) -> Document:
    return {
        "id": alarm.id,
        "device": alarm.device,
        "session_id": alarm.session_id,
        "kind": alarm.kind,
        "state": alarm.state,
        "detail": alarm.detail,
        "start_s": alarm.start_s,
        "end_s": alarm.end_s,
        "raised_at_s": alarm.raised_at_s,
        "acknowledged_at_s": alarm.acknowledged_at_s,
        "cleared_at_s": alarm.cleared_at_s,
        "late": alarm.late,
        "reason": alarm.reason,
        "latched": alarm.latched,
        "repeat": alarm.repeat,
        "wearer": alarm.wearer or None,
        "team": alarm.team or None,
        "told": [
            {"destination": each.destination, "at_s": each.told_at_s}
            for each in alarm.paging.recipients
            if each.told_at_s is not None
        ],
    }


def wearer_document(wearer: Wearer) -> Document:
    return {
        "id": wearer.id or None,
        "name": wearer.name or None,
        "team": wearer.team or None,
        "limits": dict(wearer.limits),
        "break_ends_at_s": wearer.break_until_s if wearer.is_on_break(time.time()) else None,
    }


def entry_document(entry: TimelineEntry) -> Document:
    return {
        "kind": entry.kind,
        "time_s": entry.time_s,
        "made_at_s": entry.at_s,
        "text": entry.text,
        "limits": None if entry.limits is None else dict(entry.limits),
    }


def second_document(status: DeviceStatus) -> Document:
    second = status.second if status.live else None
    return {
        "rhythm": second and second.rhythm,
        "activity": second and second.activity,
        "posture": second and second.posture,
    }


def device_document(status: DeviceStatus) -> Document:
    return {
        "device": status.device,
        "session_id": status.session_id,
        "wearer": wearer_document(status.wearer),
        "on_duty": status.on_duty,
        "live": status.live,
        "data_age_s": status.data_age_s,
        "link": status.link,
        "link_detail": status.link_detail,
        "has_waveform": status.has_waveform,
        "sample_rate_hz": status.rate_hz,
        "channels": status.channels,
        "duration_s": status.duration_s,
        "battery_pct": status.battery_pct,
        "heart_rate_bpm": status.heart_rate_bpm,
        "breathing_rate_per_min": status.window.breathing_rate_per_min
        if status.live and status.window
        else None,
        **second_document(status),
        "window": None if status.window is None else _window_document(status.window),
        "hrv": None if status.hrv is None else asdict(status.hrv),
        "alarms": [alarm_document(alarm) for alarm in status.alarms],
        "unseen_alarms": [alarm_document(alarm) for alarm in status.cleared_unseen],
        "beats_total": {kind: status.beats_total.get(kind, 0) for kind in BEAT_KINDS},
        "samples_total": status.samples_total,
        "samples_lost_total": status.samples_lost_total,
        "windows_total": status.windows_total,
        "windows_shed_total": status.windows_shed_total,
        "link_events": dict(status.link_events),
    }


def session_document(info: SessionRecord) -> Document:
    return {
        "id": info.id,
        "device": info.device,
        "wearer": info.wearer.name or None,
        "team": info.wearer.team or None,
        "started_at_s": info.started_at_s,
        "ended_at_s": info.ended_at_s,
        "end_reason": info.end_reason,
        "duration_s": info.duration_s,
        "sample_rate_hz": info.rate_hz,
        "channels": info.channels,
        "unit": info.unit,
        "samples_lost": info.samples_lost,
        "grade": None if info.grade is None else {"label": info.grade, "p_noisy": info.p_noisy},
    }


def trace_document(trace: Trace) -> Document:
    samples = trace.samples.astype(object)
    samples[~np.isfinite(trace.samples)] = None
    return {
        "session_id": trace.session_id,
        "start_s": trace.start_s,
        "sample_rate_hz": trace.rate_hz,
        "unit": trace.unit,
        "channel": trace.channel,
        "samples": samples.tolist(),
        **findings_document(trace),
    }


def findings_document(trace: Trace) -> Document:
    return {
        "beats": [
            {"time_s": round(time_s, 4), "valid": valid, "kind": trace.beat_kinds.get(time_s)}
            for time_s, valid in trace.beats
        ],
        "noise_spans": [_span_document(span) for span in trace.spans],
    }


def _window_document(window: Window) -> Document:
    return {
        "start_s": window.start_s,
        "end_s": window.end_s,
        "usable": window.usable,
        "quality": window.quality,
        "noise": window.noise,
        "noise_spans": [_span_document(span) for span in window.best.spans],
        "heart_rate_bpm": window.heart_rate_bpm,
        "breathing_rate_per_min": window.breathing_rate_per_min,
        "channel": window.channel,
        "atrial_fibrillation": window.atrial_fibrillation,
        "activity": window.activity,
        "posture": window.posture,
    }


def _span_document(span: NoiseSpan) -> Document:
    return {"kind": span.kind, "start_s": span.start_s, "end_s": span.end_s}
