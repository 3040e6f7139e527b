"""Gathers a result's figures and charts for the report's template."""

from collections import Counter
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import PurePath
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.alarms.kinds import ALARM_KINDS, KINDS, WEARER_ALARMS
from monitor.model.events import AlarmChange, HrvReason
from monitor.model.wall_clock import WallClock
from monitor.model.wearers import TimelineEntry, latest_wearer
from monitor.result import NOISE_CODES, Result, tables
from monitor.result.tables import Rows
from monitor.web.names import ALARM_NAMES, NOISE_NAMES
from monitor.web.report import charts
from monitor.web.report.charts import clock, covered_s, lane, line_chart
from monitor.web.report.rhythm import rhythm_section
from monitor.web.report.strips import BEAT_LETTERS, StripReader, alarm_series, draw_strips, signal_series
from monitor.web.templating import template
from monitor.web.wording import length, local_time, percent

POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'; form-action 'none'"
_MOST_ALARMS_LISTED = 60
_MOST_WARNINGS = 20
_MOST_ENTRIES = 200
_DAY_S = 86_400
_NO_HRV: dict[HrvReason, str] = {
    "atrial_fibrillation": "Most beats look like atrial fibrillation, so there is none.",
    "paced": "Most beats look paced, so there is none.",
    "too_few_beats": "There were too few clean sinus beats in a row.",
}
_FEATURE_NAMES = ("F1 · Dead signal", "F2 · Raised amplitude", "F3 · Too many peaks")


def render_report(
    result: Result,
    read: StripReader,
    *,
    title: str | None = None,
    wall_clock: WallClock | None = None,
    timeline: Sequence[TimelineEntry] = (),
) -> str:
    """`read(start_s, end_s)` gives raw samples, (channels, count); it is asked in time order."""
    duration_s = max(result.duration_s, 1.0)
    windows, beats, seconds = map(result.coded, (tables.WINDOWS, tables.BEATS, tables.SECONDS))
    grade, hrv_trend, spans = result.grade, result.hrv_trend, result.noise_spans
    rhythm, series = rhythm_section(result, windows, beats)
    series += [*signal_series(windows), *alarm_series(result)]
    # A file's directory can give away its user's name.
    source = PurePath(result.source).name
    marks_s = np.minimum([entry.time_s for entry in timeline], duration_s - 0.1)

    def time_of_day(time_s: float) -> str | None:
        form = "%m-%d %H:%M:%S" if duration_s > _DAY_S else "%H:%M:%S"
        return local_time(float(wall_clock.at_s(time_s)), form) if wall_clock else None

    return template("report.html").render(
        result=result,
        source=source,
        title=title or source,
        wearer=latest_wearer(timeline),
        entries=timeline[-_MOST_ENTRIES:],
        entry_count=len(timeline),
        entry_lane=lane(marks_s, marks_s + 0.1, duration_s),
        started=wall_clock and local_time(wall_clock.started_at_s),
        last_sample=wall_clock and local_time(float(wall_clock.at_s(result.duration_s))),
        time_of_day=time_of_day,
        policy=POLICY,
        version=version("patchwatch"),
        clock=clock,
        length=length,
        percent=percent,
        width=charts.WIDTH,
        height=charts.HEIGHT,
        time_ticks=charts.time_ticks(duration_s),
        features=list(zip(_FEATURE_NAMES, grade.features.values(), strict=True)) if grade else [],
        beat_count=beats.size,
        lost_s=covered_s(result.gaps["start_s"], result.gaps["end_s"]),
        shed_count=result.shed_windows.size,
        warnings=result.warnings[:_MOST_WARNINGS],
        heart_rate=_extremes(seconds["heart_rate_bpm"]),
        heart_rate_chart=line_chart(seconds["time_s"], seconds["heart_rate_bpm"], duration_s),
        breathing=_extremes(windows["breathing_rate_per_min"]),
        breathing_chart=line_chart(windows["end_s"], windows["breathing_rate_per_min"], duration_s),
        hrv_chart=line_chart(hrv_trend["end_s"], hrv_trend["rmssd_ms"], duration_s),
        no_hrv=_NO_HRV,
        beat_letters=BEAT_LETTERS,
        series=series,
        strips=draw_strips(result, windows, beats, spans, read, series),
        movement=_movement(windows, duration_s),
        **rhythm,
        **_quality(windows, spans, duration_s),
        **_artefacts(result, duration_s),
        **_alarms(result.alarms, duration_s),
    )


def _quality(windows: Rows, spans: Rows, duration_s: float) -> dict[str, Any]:
    unusable = windows[~windows["usable"]]
    judged_s = covered_s(windows["start_s"], windows["end_s"])
    noise = []
    for code, kind in enumerate(NOISE_CODES if judged_s else ()):
        same = spans[spans["kind"] == code]
        share = covered_s(same["start_s"], same["end_s"]) / judged_s
        noise.append((NOISE_NAMES[kind], share, lane(same["start_s"], same["end_s"], duration_s)))
    middles_s = (windows["start_s"] + windows["end_s"]) / 2
    return {
        "usable_share": float(windows["usable"].mean()) if windows.size else None,
        "quality_chart": line_chart(middles_s, 100 * windows["quality"], duration_s, (0, 100)),
        "unusable_lane": lane(unusable["start_s"], unusable["end_s"], duration_s),
        "noise": noise,
    }


def _movement(windows: Rows, duration_s: float) -> list[tuple[str, float, list[tuple[float, float, float]]]]:
    """For each activity and posture its name, its share of the windows, and its lane."""
    # Windows overlap, and nobody stands and lies at once: each is drawn as far as it is the nearest.
    middles_s = (windows["start_s"] + windows["end_s"]) / 2
    borders_s = (middles_s[1:] + middles_s[:-1]) / 2
    starts_s = np.maximum(windows["start_s"], np.r_[0.0, borders_s])
    ends_s = np.minimum(windows["end_s"], np.r_[borders_s, duration_s])
    rows = []
    for field, names in (("activity", tables.ACTIVITY_CODES), ("posture", tables.POSTURE_CODES)):
        for code, name in enumerate(names if windows[field].any() else ()):
            if name:
                same = windows[field] == code
                rows.append((name.capitalize(), same.mean(), lane(starts_s[same], ends_s[same], duration_s)))
    return rows


def _artefacts(result: Result, duration_s: float) -> dict[str, Any]:
    starts_s, ends_s = np.reshape(result.artefacts, (-1, 2)).T
    segments, chart = result.segments, None
    if result.summary is not None:
        middles_s = (segments["start_s"] + segments["end_s"]) / 2
        chart = line_chart(middles_s, result.summary.weights, duration_s, (0, 1))
    return {
        "weights_chart": chart,
        "artefact_lane": lane(starts_s, ends_s, duration_s),
        "artefact_s": covered_s(starts_s, ends_s),
    }


def _alarms(alarms: Sequence[AlarmChange], duration_s: float) -> dict[str, Any]:
    kinds = []
    for kind in ALARM_KINDS:
        if same := [alarm for alarm in alarms if alarm.kind == kind]:
            starts_s = np.array([alarm.start_s for alarm in same])
            ends_s = np.array([duration_s if alarm.end_s is None else alarm.end_s for alarm in same])
            # One raised in the last instant still gets a mark.
            bars = lane(np.minimum(starts_s, ends_s - 0.1), ends_s, duration_s)
            kinds.append((ALARM_NAMES[kind], kind in WEARER_ALARMS, len(same), bars))
    most_urgent = sorted(alarms, key=lambda alarm: ALARM_KINDS.index(alarm.kind))[:_MOST_ALARMS_LISTED]
    return {
        "alarm_count": len(alarms),
        "alarm_counts": Counter(KINDS[alarm.kind].category for alarm in alarms),
        "alarm_kinds": kinds,
        "alarms": [
            (ALARM_NAMES[alarm.kind], alarm.kind in WEARER_ALARMS, alarm)
            for alarm in sorted(most_urgent, key=lambda alarm: alarm.start_s)
        ],
    }


def _extremes(values: NDArray[np.float32]) -> dict[str, float] | None:
    rates = values[np.isfinite(values)]
    if not rates.size:
        return None
    return {
        "lowest": float(rates.min()),
        "mean": float(rates.mean(dtype=np.float64)),
        "highest": float(rates.max()),
    }
