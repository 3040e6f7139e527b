"""Gathers a team's sessions, and answers with their figures or their page."""

import asyncio
import re
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from typing import Any, TypeVar

from aiohttp import web

from monitor.model.alarm_record import AlarmRecord
from monitor.model.sessions import SessionRecord
from monitor.model.teams import team_key
from monitor.web.documents import Document
from monitor.web.report import POLICY
from monitor.web.responses import (
    RequestError,
    check_parameters,
    flag,
    json_response,
    number,
    report_response,
)
from monitor.web.team.figures import TeamFigures, WearerFigures, charted_span, wearer_figures
from monitor.web.team.page import render_team_report
from monitor.web.team.shifts import Question, Span, cut_shift, spans_asked
from monitor.web.view import MonitorView

_USUAL_SPAN_S = 12 * 3600.0
_LONGEST_SPAN_S = 31 * 86_400.0
_LATEST_TIME_S = 1e10
_PAGE = 500
_MOST_SEARCHED = 20_000
_MOST_SESSIONS = 2000
_Listed = TypeVar("_Listed", SessionRecord, AlarmRecord)
_T = TypeVar("_T")


class TeamApi:
    """One question at a time, and one session's result at a time, since a team's may be large."""

    def __init__(self, view: MonitorView, executor: Executor) -> None:
        self._view = view
        self._executor = executor
        self._turn = asyncio.Lock()

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/v1/team/summary", self._summary), web.get("/api/v1/team/report", self._report)]

    async def _summary(self, request: web.Request) -> web.Response:
        team = await self._gather(_question(request))
        wearers = [_document(wearer) for wearer in team.wearers]
        return json_response({**asdict(team.question), "wearers": wearers, "warning": team.warning})

    async def _report(self, request: web.Request) -> web.Response:
        question, download = _question(request, "download"), flag(request, "download")
        page = await self._work(render_team_report, await self._gather(question))
        return report_response(page, POLICY, f"team-{question.team or 'report'}", download=download)

    async def _gather(self, question: Question) -> TeamFigures:
        async with self._turn:
            sessions = await _newest(self._view.sessions)
            asked = [session for session in reversed(sessions) if spans_asked(session, question)]
            if len(asked) > _MOST_SESSIONS:
                raise RequestError(
                    400, f"that is over {_MOST_SESSIONS} sessions; ask for one team or less time"
                )
            by_wearer, charted = defaultdict(list), charted_span(asked, question)
            for session in asked:
                wearer = session.wearer
                team = team_key(wearer.team) if question.team is None else ""
                by_wearer[team, wearer.name or session.device, not wearer.name].append(session)
            wearers = [
                figures
                for key in sorted(by_wearer, key=lambda key: (_natural(key[0]), _natural(key[1])))
                if (figures := await self._figures(by_wearer[key], question, charted))
            ]
        warning = f"Only the newest {_MOST_SEARCHED} sessions were searched."
        return TeamFigures(question, charted, wearers, warning if len(sessions) >= _MOST_SEARCHED else None)

    async def _figures(
        self, sessions: Sequence[SessionRecord], question: Question, charted: Span
    ) -> WearerFigures | None:
        shifts = []
        for session in sessions:
            with suppress(KeyError):  # it was deleted meanwhile
                result, clock = await self._view.result(session.id), await self._view.wall_clock(session.id)
                alarms = await _newest(partial(self._view.alarms, session_id=session.id))
                spans = spans_asked(session, question)
                shifts.append(await self._work(cut_shift, session, result, clock, alarms, spans))
        return await self._work(wearer_figures, shifts, question, charted) if shifts else None

    async def _work(self, job: Callable[..., _T], *arguments: Any) -> _T:
        return await asyncio.get_running_loop().run_in_executor(self._executor, job, *arguments)


async def _newest(read: Callable[[int, str | None], Awaitable[list[_Listed]]]) -> list[_Listed]:
    found = page = await read(_PAGE, None)
    while len(page) == _PAGE and len(found) < _MOST_SEARCHED:
        page = await read(_PAGE, found[-1].id)
        found = found + page
    return found


def _question(request: web.Request, *others: str) -> Question:
    check_parameters(request, "team", "start_at_s", "end_at_s", *others)
    now_s = time.time()
    end_s = min(number(request, "end_at_s", now_s, _USUAL_SPAN_S, _LATEST_TIME_S), now_s)
    start_s = number(request, "start_at_s", end_s - _USUAL_SPAN_S, 0, _LATEST_TIME_S)
    if not 1 <= end_s - start_s <= _LONGEST_SPAN_S:
        raise RequestError(400, "start_at_s must be in the past, and from 1 s to 31 days before end_at_s")
    return Question(request.query.get("team"), start_s, end_s)


def _natural(name: str) -> list[str | int]:
    """Red 2 before Red 10."""
    return [
        int(part) if place % 2 else part for place, part in enumerate(re.split(r"(\d+)", name.casefold()))
    ]


def _document(wearer: WearerFigures) -> Document:
    return {
        "name": wearer.name or None,
        "team": wearer.team or None,
        "devices": wearer.devices,
        "session_ids": wearer.session_ids,
        "watched_s": wearer.watched_s,
        "break_s": wearer.break_s,
        "readable_share": wearer.readable_share,
        "peak_bpm": wearer.peak_bpm,
        "peak_at_s": wearer.peak_at_s,
        "recovery_bpm": wearer.recovery_bpm,
        "above_limit_s": wearer.above_limit_s,
        "alarms": wearer.alarm_counts,
    }
