"""The part of one session that a team's report covers, second by second, in Unix time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from monitor.model.alarm_record import AlarmRecord
from monitor.model.sessions import SessionRecord
from monitor.model.teams import is_team_asked, team_key
from monitor.model.wall_clock import WallClock
from monitor.model.wearers import TimelineEntry
from monitor.result import Result, tables

Floats = NDArray[np.float64]
Span = tuple[float, float]


@dataclass(frozen=True, slots=True)
class Question:
    team: str | None  # None for everyone
    start_at_s: float
    end_at_s: float


@dataclass(frozen=True, slots=True, eq=False)
class Shift:
    session: SessionRecord
    seconds_at_s: Floats  # the end of each second that was watched
    rates_bpm: Floats  # NaN where there was none to trust
    limits_bpm: Floats  # the tachycardia limit in force
    usable: NDArray[np.bool_]  # of each window
    breaks: list[Span]
    alarms: list[AlarmRecord]
    notes: list[TimelineEntry]


def spans_asked(session: SessionRecord, question: Question) -> list[Span]:
    """When, within the question's span, the session's wearer was in its team.

    People are often named after their patch is on, so the first team counts from the session's start.
    """
    named = [entry for entry in session.timeline if entry.wearer.team]
    moves = [(-math.inf, named[0].wearer.team if named else "")]
    for entry in session.timeline[session.timeline.index(named[0]) :] if named else ():
        if team_key(entry.wearer.team) != team_key(moves[-1][1]):
            moves.append((entry.at_s, entry.wearer.team))
    # An alarm or a note can come after the last sample, while the session waits for more.
    last_s = max([session.started_at_s + session.duration_s, *(entry.at_s for entry in session.timeline)])
    if session.started_at_s > question.end_at_s or last_s < question.start_at_s:
        return []
    ends_s = [*(at_s for at_s, _ in moves[1:]), math.inf]
    spans = (
        (max(start_s, question.start_at_s), min(end_s, question.end_at_s))
        for (start_s, team), end_s in zip(moves, ends_s, strict=True)
        if is_team_asked(team, question.team)
    )
    return [(start_s, end_s) for start_s, end_s in spans if start_s < end_s]


def cut_shift(
    session: SessionRecord,
    result: Result,
    clock: WallClock,
    alarms: Sequence[AlarmRecord],
    spans: Sequence[Span],
) -> Shift:
    breaks = _breaks(session)
    seconds, windows, gaps = result.coded(tables.SECONDS), result.coded(tables.WINDOWS), result.gaps
    middles_s, rates_bpm = seconds["time_s"] - 0.5, seconds["heart_rate_bpm"].astype(np.float64)
    middles_at_s = clock.at_s(middles_s)
    lost = _within(middles_s, gaps[["start_s", "end_s"]].tolist())
    # A patch that was taken off on purpose is neither watched nor a bad signal.
    taken_off = _within(middles_at_s, breaks) & np.isnan(rates_bpm)
    watched = _within(middles_at_s, spans) & ~lost & ~taken_off
    windows_at_s = clock.at_s((windows["start_s"] + windows["end_s"]) / 2)
    judged = _within(windows_at_s, spans) & (windows["usable"] | ~_within(windows_at_s, breaks))
    changes = [(-math.inf, session.limits), *((e.time_s, e.limits) for e in session.timeline if e.limits)]
    in_force = np.searchsorted([time_s for time_s, _ in changes], middles_s[watched]) - 1
    limits_bpm = np.array([limits["tachycardia_bpm"] for _, limits in changes], np.float64)

    def is_asked(at_s: float) -> bool:
        return any(start_s <= at_s < end_s for start_s, end_s in spans)

    return Shift(
        session=session,
        seconds_at_s=clock.at_s(seconds["time_s"][watched]),
        rates_bpm=rates_bpm[watched],
        limits_bpm=limits_bpm[in_force],
        usable=windows["usable"][judged],
        breaks=[
            (max(began_s, start_s), min(ended_s, end_s))
            for began_s, ended_s in breaks
            for start_s, end_s in spans
            if began_s < end_s and ended_s > start_s
        ],
        alarms=[alarm for alarm in alarms if is_asked(alarm.raised_at_s)],
        notes=[entry for entry in session.timeline if entry.kind == "note" and is_asked(entry.at_s)],
    )


def _breaks(session: SessionRecord) -> list[Span]:
    """Each lasts until its time is up, it is ended or renewed, or the session's wearer is handed over."""
    entries = [entry for entry in session.timeline if entry.kind == "break"]
    last_s = session.ended_at_s if session.end_reason == "handed_over" else None
    ends_s = [*(entry.at_s for entry in entries[1:]), last_s or math.inf]
    return [
        (entry.at_s, min(until_s, end_s))
        for entry, end_s in zip(entries, ends_s, strict=False)
        if (until_s := entry.wearer.break_until_s) is not None and end_s > entry.at_s
    ]


def _within(times_s: Floats, spans: Sequence[Span]) -> NDArray[np.bool_]:
    """The spans are in order and do not overlap."""
    edges_passed = np.searchsorted(np.ravel(spans), times_s, side="right")
    return np.asarray(edges_passed % 2, dtype=np.bool_)
