"""The one analysis that raises a watch's live alarms and gives its heart rate.

As a rule that is the analysis of the newest session, so no work is doubled. The watch runs one of its own,
from its ring, while that analysis cannot serve:

- A session has just begun, and its analysis knows nothing of the seconds before the reboot.
- It is far behind a live stream, or has no worker.

It goes back to sharing once the session's analysis has caught up and has every emergency that its own has.
Any other analysis only writes its result, and is heard for the stretches that the watch has skipped.
"""

import asyncio
import logging
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from monitor.alarms.finding import ROUNDING_S, Finding, Place
from monitor.alarms.kinds import KINDS
from monitor.alarms.life_cycle import Update
from monitor.alarms.state import DeviceAlarms
from monitor.analysis.settings import AlarmLimits
from monitor.live.analysis import LONGEST_RULE_S, Analysis
from monitor.live.context import Context
from monitor.live.continuity import Continuity, in_unit
from monitor.live.jobs import Outcome, Start
from monitor.live.ring import Ring
from monitor.live.session import FAILURES_DESCRIBED, NEAR_S, LiveSession
from monitor.live.spliced_analysis import SplicedAnalysis
from monitor.model.events import AlarmChange, AlarmKind, Second
from monitor.model.sessions import SessionRecord
from monitor.model.wearers import Assignment, TimelineEntry

_log = logging.getLogger(__name__)

# Every rule and timer of the alarms but `motionless`, which is inherited, looks back no further than this.
_MEMORY_S = 30.0
_LONGEST_JOB_S = 60.0
# Signal that came in time is alarmed on as usual, even if its analysis was held up this long by a takeover.
_CURRENT_FOR_S = 60.0
_STALE_BEATS_S = 4.0  # by then the rate rests on beats from after the pause
_MOST_SKIPPED_STRETCHES = 32
_SESSIONS_REMEMBERED = 64  # in which a condition that still lasts may have begun


class LiveAnalysis:
    """Places in the signal are in watch time."""

    def __init__(
        self,
        context: Context,
        ring: Ring,
        alarms: DeviceAlarms,
        assignment_of: Callable[[SessionRecord], Assignment],
        is_believable: Callable[[AlarmKind], bool],
    ) -> None:
        self.newest: LiveSession | None = None  # it stays here when it is finished
        self.is_failing = False
        self._context, self._ring, self._alarms = context, ring, alarms
        self._assignment_of, self._is_believable = assignment_of, is_believable
        self._own: SplicedAnalysis | None = None
        self._task: asyncio.Task[None] | None = None
        self._news = asyncio.Event()
        self._failures = 0
        self._closed: tuple[LiveSession, AlarmKind] | None = None
        self._spliced: deque[SessionRecord] = deque(maxlen=_SESSIONS_REMEMBERED)  # up to the newest
        self._seen_until_s = self._stale_until_s = -math.inf
        self._skipped: list[tuple[float, float]] = []

    @property
    def analysis(self) -> Analysis | None:
        return self._own or (self.newest.analysis if self.newest else None)

    @property
    def is_current(self) -> bool:
        """Whether it runs, and stands in the newest signal that came in time."""
        analysis = self.analysis
        if analysis is None or not analysis.is_running or self.is_failing:
            return False
        return self._ring.is_newest_analysed(analysis.position_s)

    def second(self) -> Second | None:
        """The newest, if it still holds."""
        if (analysis := self.analysis) is None or (second := analysis.current_second()) is None:
            return None
        is_stale = self._own is not None and analysis.position_s < self._stale_until_s
        return replace(second, heart_rate_bpm=None) if is_stale else second

    def begin(self, session: LiveSession, continuity: Continuity) -> None:
        """The watch has a new newest session, which has no samples in the ring yet."""
        self.newest, opening = session, session.opening
        if continuity.has_stale_beats:
            self._stale_until_s = opening.watch_from_s + _STALE_BEATS_S
        is_spliced = continuity.is_spliced and bool(self._spliced and self._ring.after(-math.inf))
        if not is_spliced:
            self.close()
            self._spliced.clear()
            self._skip_to(opening.watch_from_s)
        self._spliced.append(opening)
        if is_spliced and self._own is None:
            self._start_own(min(self._seen_until_s, opening.watch_from_s) - _MEMORY_S)

    def note(self, entries: tuple[TimelineEntry, ...]) -> None:
        """Entries that have joined the newest session's timeline."""
        if self._own and self.newest:
            self._own.note(entries, self.newest.opening)

    def wake(self) -> None:
        """Whenever there may be more to do."""
        ring, own, newest = self._ring, self._own, self.newest
        if own:
            self._news.set()
            is_far_behind = ring.paced and ring.end_s - max(own.position_s, self._seen_until_s) > 2 * NEAR_S
            if ring.holds(own.position_s) and not is_far_behind:
                return
        elif newest is None or newest.end_reason or not ring.paced or newest.is_following:
            return
        # In a fleet that is behind its stream, the rest of this time is still to be read.
        if (needed_s := LONGEST_RULE_S - self._context.clock.behind()) > 0:
            self._start_own(ring.end_s - needed_s)

    def forget(self, closed: AlarmKind) -> None:
        """A person has closed this emergency. The next session is not spliced on, and does not inherit it."""
        self.close()
        self._spliced.clear()
        if self.newest:
            self._closed = (self.newest, closed)
            if closed == "fall":
                self.newest.learned = self.newest.learned._replace(fell_from=())

    def close(self) -> None:
        """End its own analysis, if it has one."""
        if self._own and self._task:
            self._own.close()
            self._task.cancel()
        self._own, self._ring.wanted_from_s = None, math.inf

    def take(
        self, session: LiveSession, analysis: Analysis, outcome: Outcome, ended: list[AlarmChange]
    ) -> None:
        """What any analysis of this watch has just found."""
        if analysis is not self.analysis:
            self._announce(self._review(session, analysis, ended))
            if not (session is self.newest and not outcome.error and self._can_share(analysis)):
                return
            self.close()
            ended = []
        if outcome.error:
            self.is_failing, self._failures = True, self._failures + 1
        elif analysis.second and (self._failures < 2 or analysis.age_s >= LONGEST_RULE_S):
            self.is_failing = False  # one failure costs seconds; repeated ones leave a wearer unwatched
        if analysis.position_s < self._seen_until_s - ROUNDING_S:
            return  # it is going over signal that the watch has seen
        if not outcome.error and (newest := self.newest) and not (self._closed and self._closed[0] is newest):
            unit = self._own.form.unit if self._own else newest.opening.unit
            newest.learned = in_unit(outcome.learned, unit, newest.opening.unit).after(newest.learned)
        if ended or analysis.lasting or self._alarms.active:
            self._announce(self._follow(session, analysis, ended))
        self._seen_until_s = analysis.position_s
        if not self.is_failing:
            self._ring.analysed_through(analysis.position_s)

    def _follow(self, session: LiveSession, analysis: Analysis, ended: list[AlarmChange]) -> Iterator[Update]:
        alarms, now_s = self._alarms, self._context.clock.real_wall()
        for finding in self._findings(session, analysis, ended):
            # Two analyses' seconds begin at different moments, so one may see an end a second sooner.
            if finding.until_s > self._seen_until_s - 1:
                yield from alarms.follow(finding, now_s)
        is_present_wearer = session.opening.assigned_at_s == alarms.assignment.from_s
        has_true_rate = self._is_believable("tachycardia")
        if is_present_wearer and has_true_rate and self._age(analysis.position_s)[1]:
            yield from alarms.rule_out(analysis.rules_out, analysis.position_s, now_s)

    def _review(self, session: LiveSession, analysis: Analysis, ended: list[AlarmChange]) -> Iterator[Update]:
        for finding in self._findings(session, analysis, ended):
            began_s = finding.began.watch_s
            is_skipped = any(
                began_s <= end_s and start_s < finding.until_s for start_s, end_s in self._skipped
            )
            # The watch's own analysis may be closed before it gets there, and this is not found twice.
            is_ahead = (session.analysed or not finding.lasts) and finding.until_s > self._seen_until_s + 1
            if is_skipped or is_ahead:
                yield from self._alarms.review(finding, self._context.clock.real_wall())

    def _announce(self, updates: Iterable[Update]) -> None:
        try:
            self._context.announcer.publish(updates)
        except Exception:  # a crash would be replayed at each start, and leave everyone unwatched
            if not self._context.counters.analysis_errors:
                _log.exception("%s: its alarms cannot be followed", self._alarms.assignment.device)
            self._context.counters.analysis_errors += 1
            self.is_failing = True

    def _findings(
        self, session: LiveSession, analysis: Analysis, ended: list[AlarmChange]
    ) -> Iterator[Finding]:
        for change in (*ended, *analysis.lasting.values()):
            # `no_data` is for the freshness rule to raise, which knows its other causes too.
            if change.kind == "no_data" or not self._is_believable(change.kind):
                continue
            if self._closed == (session, change.kind):
                continue
            began_s = analysis.zero_s + change.start_s
            until_s = analysis.position_s if change.end_s is None else analysis.zero_s + change.end_s
            opening, time_s = session.opening, change.start_s
            if analysis is self._own:
                earlier = [each for each in self._spliced if each.watch_from_s < began_s]
                opening = earlier[-1] if earlier else self._spliced[0]
                time_s = round(max(began_s - opening.watch_from_s, 0.0), 3)
            age_s, is_current = self._age(min(until_s, analysis.position_s))
            began_in_time = self._ring.is_timely(began_s) or not KINDS[change.kind].is_emergency
            is_late = not (is_current and began_in_time and self._ring.has_been_live)
            began = Place(opening.id, time_s, began_s)
            yield Finding(change, self._assignment_of(opening), began, until_s, age_s, is_current, is_late)

    def _age(self, watch_s: float) -> tuple[float, bool]:
        """Of the signal at this time, and whether that came in time to be alarmed on."""
        ring, clock = self._ring, self._context.clock
        is_timely = ring.is_timely(watch_s)
        is_new = is_timely and watch_s >= ring.analysed_s - 1
        sampled_s = ring.message_due_s(watch_s) if is_new else ring.sampled_s(watch_s)
        age_s = max(clock.steady() + clock.behind() - sampled_s, 0.0)
        return age_s, is_timely and age_s - ring.lag_s <= _CURRENT_FOR_S

    def _can_share(self, shared: Analysis) -> bool:
        own = self._own
        if own is None or shared.position_s < max(own.position_s, self._seen_until_s) - ROUNDING_S:
            return False
        knows_as_much = shared.age_s >= _MEMORY_S or shared.from_s <= own.from_s + ROUNDING_S
        return knows_as_much and own.emergencies <= shared.emergencies

    def _skip_to(self, watch_s: float) -> None:
        if self._seen_until_s < watch_s:
            self._skipped.append((self._seen_until_s, watch_s))
        if len(self._skipped) > _MOST_SKIPPED_STRETCHES:
            self._skipped[:2] = [(self._skipped[0][0], self._skipped[1][1])]

    def _start_own(self, from_s: float) -> None:
        """From that time, or as far back as the ring holds signal that can be spliced to the newest."""
        newest, shard = self.newest, self._context.workers.assign_at_once()
        pieces = self._ring.after(max(from_s, self._spliced[0].watch_from_s)) if self._spliced else []
        if newest is None or shard is None or not pieces:
            # The newest session's analysis serves, and any older one is heard for what it has yet to find.
            self._skip_to(newest.opening.watch_from_s if newest and not self._own else -math.inf)
            return
        self.close()
        from_s = max(from_s, pieces[0].session.watch_time_at(pieces[0].chunk.index))
        if -math.inf < self._seen_until_s < from_s:
            # An emergency may end and begin again in what is skipped, so none is taken to go on unseen.
            self._announce(self._alarms.lose_sight(self._context.clock.real_wall(), only_emergencies=True))
        self._skip_to(from_s + LONGEST_RULE_S)
        limits = next((entry.limits for entry in reversed(newest.timeline) if entry.limits), None)
        alarm_limits = AlarmLimits.model_validate(limits) if limits else newest.settings.alarms
        # The stillness that it is about to see for itself must not count twice.
        still_for_s = max(newest.learned.still_for_s - math.ceil(max(self._seen_until_s - from_s, 0)), 0)
        learned = newest.learned._replace(still_for_s=still_for_s)
        start = Start(
            newest.settings.model_copy(update={"alarms": alarm_limits}), 0.0, learned, alarms_only=True
        )
        self._own, self._ring.wanted_from_s = SplicedAnalysis(newest.opening, shard, start, from_s), from_s
        self._task = self._context.spawn(self._run_own(self._own))

    async def _run_own(self, own: SplicedAnalysis) -> None:
        while newest := self.newest:
            pieces = self._ring.after(own.position_s)
            if not pieces:
                self._news.clear()
                await self._news.wait()
                continue
            pieces = [
                pieces[0],
                *(each for each in pieces[1:] if each.end_s <= own.position_s + _LONGEST_JOB_S),
            ]
            job = own.job(pieces)
            outcome = await newest.submit(
                own.shard, job, "live" if job.signal_s <= _MEMORY_S / 2 else "joining"
            )
            if outcome is not None:
                self._context.counters.analysis_errors += bool(outcome.error)
                self._ring.wanted_from_s = pieces[-1].end_s
                self.take(self.newest, own, outcome, own.take(outcome.events, pieces[-1].end_s))
                self._context.progress.set()
            if outcome is None or outcome.error:
                if outcome and self._failures <= FAILURES_DESCRIBED:
                    _log.error("%s: its live analysis failed\n%s", newest.device, outcome.error.rstrip())
                # The newest session's analysis serves. The next message starts another if need be.
                self._skip_to(newest.opening.watch_from_s)
                self.close()
                return
