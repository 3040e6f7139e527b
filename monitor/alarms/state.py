"""The alarms of one watch. This is the only owner of their state, on one machine and in a fleet.

- Live alarms come from one analysis, through `follow`. Signal that it never saw comes through `review`, and
  only an emergency in that is raised, as late. Anything else found in old data is filed in the history.
- An alarm outlives the analysis that raised it. The next one finds it again, or rules it out on evidence.
- Signal may be analysed twice, after a crash or a takeover. What an alarm already covers is not news.
- While a heart rate is missed, the last alarm that accounts for that does not clear.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Literal

from monitor.alarms.finding import ROUNDING_S, Finding, Place
from monitor.alarms.kinds import ALARM_KINDS, KINDS, NO_RATE_ALARMS
from monitor.alarms.life_cycle import Trigger, Update, is_open, step
from monitor.model.alarm_record import AlarmRecord, Paging
from monitor.model.events import AlarmChange, AlarmKind, ClearReason
from monitor.model.wearers import Assignment

# As long as the longest gap that a patch may fill.
OLDEST_RAISED_S = 3600.0
REMEMBERED_S = OLDEST_RAISED_S + 60
_MOST_REMEMBERED = 64
_MOST_LATCHED = 20  # of one kind
# Two analyses of the same signal find an onset within this time of each other.
_ONSETS_AGREE_S = 5.0

# `resting` is a break during which the patch still sends, and `away` one during which it does not.
Duty = Literal["on", "resting", "away", "off"]


class DeviceAlarms:
    """Each method that takes `now_s`, the Unix time, returns what has changed."""

    def __init__(self, assignment: Assignment) -> None:
        self.assignment = assignment  # the present one
        self.active: tuple[AlarmRecord, ...] = ()  # most urgent first
        self.unseen: tuple[AlarmRecord, ...] = ()
        self._records: dict[str, AlarmRecord] = {}  # those, and the ones that closed lately
        self._seen_until_s: dict[str, float] = {}  # of open ones; it changes too often to be stored
        self._duty: Duty = "on"
        self._is_rate_missed = False

    @property
    def needs_attention(self) -> bool:
        """Whether the device must stay in view, even if its watch has ended."""
        return bool(self.active) or any(KINDS[record.kind].is_emergency for record in self.unseen)

    @property
    def has_open_emergency(self) -> bool:
        return any(KINDS[record.kind].is_emergency and is_open(record) for record in self.active)

    @property
    def account_for_no_rate(self) -> list[AlarmRecord]:
        """The present wearer's alarms that tell people why there is no heart rate."""
        return [record for record in self._open() if record.kind in NO_RATE_ALARMS]

    @property
    def unanswered(self) -> list[AlarmRecord]:
        """The alarms that sound, and the emergencies that ended with nobody known to be looking."""
        ended = (each for each in self.unseen if KINDS[each.kind].is_emergency)
        sounding = [each for each in self.active if each.state == "raised"]
        return sounding + [each for each in ended if not self._is_wearer_attended_since(each)]

    def open(self, kind: AlarmKind) -> AlarmRecord | None:
        """The present wearer's."""
        return next((record for record in self._open() if record.kind == kind), None)

    def find(self, alarm_id: str) -> AlarmRecord | None:
        return self._records.get(alarm_id)

    def restore(self, record: AlarmRecord) -> None:
        self._keep(record)

    def note_paging(self, alarm_id: str, paging: Paging) -> AlarmRecord:
        self._keep(record := replace(self._records[alarm_id], paging=paging))
        return record

    def follow(self, finding: Finding, now_s: float) -> list[Update]:
        """A finding of the watch's own analysis."""
        change = finding.change
        if finding.assignment.from_s != self.assignment.from_s:
            return self.review(finding, now_s)
        if self._is_muted(change.kind, change.severity):
            return []
        alarm = self.open(change.kind)
        if finding.lasts and alarm and alarm.severity >= change.severity:
            return self._go_on(alarm, finding, now_s)
        if not finding.lasts and alarm and finding.until_s >= self._seen_until(alarm):
            gave_way_to_it = change.reason == "superseded" and change.severity < alarm.severity
            return [] if gave_way_to_it else self._recover(alarm, finding.until_s, now_s, change.reason)
        if self._is_covered(finding):
            return []
        if not (finding.is_current or _is_worth_raising_late(finding)):
            return [self._filed(finding, now_s)]
        updates = self._raise(finding, now_s)
        if not finding.lasts:
            return updates + self._recover(updates[0].record, finding.until_s, now_s, change.reason)
        return updates + (self._end(alarm, finding.began.watch_s, now_s, "superseded") if alarm else [])

    def review(self, finding: Finding, now_s: float) -> list[Update]:
        """A finding in signal that the watch did not see."""
        change, assigned_at_s = finding.change, finding.assignment.from_s
        same = (r for r in self.active if (r.kind, r.assigned_at_s) == (change.kind, assigned_at_s))
        if alarm := next(filter(is_open, same), None):
            has_seen_its_end = not finding.lasts and finding.until_s >= self._seen_until(alarm)
            if alarm.latched and has_seen_its_end:
                return self._end(alarm, finding.until_s, now_s, change.reason)
            if finding.lasts or finding.until_s >= alarm.watch_from_s - _ONSETS_AGREE_S:
                return []
        if self._is_muted(change.kind, change.severity) or self._is_covered(
            replace(finding, is_current=False)
        ):
            return []
        if not _is_worth_raising_late(finding):
            return [self._filed(finding, now_s)]
        updates = self._raise(replace(finding, is_late=True), now_s)
        if finding.lasts:
            return updates + self._apply(updates[0].record, "lose_sight", now_s)
        return updates + self._end(updates[0].record, finding.until_s, now_s, change.reason)

    def rule_out(self, is_over: Callable[[AlarmRecord], bool], watch_s: float, now_s: float) -> list[Update]:
        """End the present wearer's alarms that the analysis has evidence against."""
        updates = []
        for record in filter(is_over, self._open()):
            updates += self._recover(record, watch_s, now_s, None, was_seen_until_then=False)
        return updates

    def sound(
        self, kind: AlarmKind, detail: str, place: Place, now_s: float, severity: int = 0
    ) -> list[Update]:
        """Raise an alarm that the watch finds by itself, unless it is open already."""
        if alarm := self.open(kind):
            return [] if alarm.end_s is None else [self._put(replace(alarm, end_s=None), is_news=False)]
        if self._is_muted(kind, severity):
            return []
        change = AlarmChange(kind, place.time_s, None, detail, severity)
        return [self._put(_new(change, self.assignment, place, now_s, now_s), is_news=True)]

    def stop(self, kind: AlarmKind, place: Place, now_s: float) -> list[Update]:
        """The cause of an alarm from `sound` is over."""
        return self._recover(alarm, place.watch_s, now_s, None) if (alarm := self.open(kind)) else []

    def act(self, alarm_id: str, trigger: Literal["acknowledge", "close"], now_s: float) -> list[Update]:
        record = self._records.get(alarm_id)
        return self._apply(record, trigger, now_s) if record else []

    def tick(self, now_s: float, remind_after_s: float, duty: Duty, *, is_rate_missed: bool) -> list[Update]:
        self._duty, self._is_rate_missed, updates = duty, is_rate_missed, []
        for record in self.active:
            if self._is_muted(record.kind, record.severity) and not record.latched:
                updates += self._apply(record, "remove", now_s, "removed" if duty == "off" else "break")
            elif record.end_s is not None and not record.latched:
                if not self._must_stay(record):
                    updates += self._apply(record, "recover", now_s, "superseded" if is_rate_missed else None)
            elif KINDS[record.kind].reminds and record.acknowledged_at_s is not None:
                # Either way, so that a clock that is set back does not put it off.
                is_due = abs(now_s - record.acknowledged_at_s) >= remind_after_s
                updates += self._apply(record, "remind", now_s) if is_due else []
        return updates

    def lose_sight(self, now_s: float, *, only_emergencies: bool = False) -> list[Update]:
        """No analysis can say, for now or for good, how the alarms go on."""
        records = (each for each in self.active if KINDS[each.kind].is_emergency or not only_emergencies)
        return self._apply_all(records, "lose_sight", now_s)

    def remove(self, now_s: float, which: Callable[[AlarmRecord], bool] = bool) -> list[Update]:
        return self._apply_all(filter(which, self.active + self.unseen), "remove", now_s)

    def reassign(self, assignment: Assignment, now_s: float) -> list[Update]:
        """After a hand-over the last wearer's alarms are unwatched. After a new name they take that."""
        is_same_person, self.assignment = assignment.from_s == self.assignment.from_s, assignment
        if not is_same_person:
            return self.lose_sight(now_s)
        name, team = assignment.wearer.name, assignment.wearer.team
        renamed = (record for record in self._open() if (record.wearer, record.team) != (name, team))
        return [self._put(replace(record, wearer=name, team=team), is_news=False) for record in renamed]

    def _open(self) -> list[AlarmRecord]:
        return [
            each for each in self.active if each.assigned_at_s == self.assignment.from_s and is_open(each)
        ]

    def _is_wearer_attended_since(self, ended: AlarmRecord) -> bool:
        """Whether someone has acknowledged another emergency of theirs, such as the one it gave way to."""
        return any(
            KINDS[other.kind].is_emergency
            and other.assigned_at_s == ended.assigned_at_s
            and (other.acknowledged_at_s or 0.0) >= (ended.cleared_at_s or 0.0)
            for other in self._records.values()
        )

    def _is_muted(self, kind: AlarmKind, severity: int) -> bool:
        # Fibrillation can pass for movement, so the alarm that says to check the wearer outlasts a break.
        may_hide_an_arrest = kind == "poor_signal" and severity > 0 and self._duty == "resting"
        return self._duty != "on" and KINDS[kind].muted_on_break and not may_hide_an_arrest

    def _seen_until(self, record: AlarmRecord) -> float:
        """The watch time up to which its cause is known to have lasted."""
        return self._seen_until_s.get(record.id, record.watch_until_s)

    def _is_covered(self, finding: Finding) -> bool:
        """Whether an alarm that is no longer open has stood for it."""
        change = finding.change
        # What lasts in the present is news again as soon as it outlasts its alarm, as after a break.
        since_s = finding.until_s if finding.lasts and finding.is_current else finding.began.watch_s
        return any(
            (record.kind, record.assigned_at_s) == (change.kind, finding.assignment.from_s)
            and record.severity >= change.severity
            and not is_open(record)
            and record.watch_from_s - _ONSETS_AGREE_S <= finding.until_s
            and since_s <= record.watch_until_s + ROUNDING_S
            for record in self._records.values()
        )

    def _must_stay(self, record: AlarmRecord) -> bool:
        """Whether its clearing would leave a wearer with no heart rate and no alarm."""
        if not (
            self._is_rate_missed and record.kind in NO_RATE_ALARMS and not KINDS[record.kind].is_emergency
        ):
            return False
        return all(other.id == record.id for other in self.account_for_no_rate)

    def _go_on(self, alarm: AlarmRecord, finding: Finding, now_s: float) -> list[Update]:
        """The cause of an open alarm lasts."""
        if finding.until_s <= self._seen_until(alarm) + ROUNDING_S:
            return []
        self._seen_until_s[alarm.id] = finding.until_s
        if alarm.latched:
            return self._apply(alarm, "regain_sight", now_s)
        return [] if alarm.end_s is None else [self._put(replace(alarm, end_s=None), is_news=False)]

    def _raise(self, finding: Finding, now_s: float) -> list[Update]:
        change, began = finding.change, finding.began
        record = _new(change, finding.assignment, began, began.time_s, now_s)
        if record.id in self._records or finding.until_s - began.watch_s > OLDEST_RAISED_S:
            # The same condition has had an alarm before, as it may have before a break.
            record = _new(change, finding.assignment, began, now_s, now_s)
        return [self._put(replace(record, late=finding.is_late, watch_until_s=finding.until_s), is_news=True)]

    def _filed(self, finding: Finding, now_s: float) -> Update:
        """For the history alone: nobody is told."""
        began, ended_at_s = finding.began, now_s - finding.age_s
        length_s = finding.until_s - began.watch_s
        record = _new(finding.change, finding.assignment, began, began.time_s, ended_at_s - length_s)
        end_s = None if finding.lasts else _end_time(record, finding.until_s)
        record = replace(record, end_s=end_s, watch_until_s=finding.until_s)
        return Update(replace(record, state="cleared", late=True, cleared_at_s=ended_at_s), False)

    def _recover(
        self,
        record: AlarmRecord,
        watch_s: float,
        now_s: float,
        reason: ClearReason | None,
        *,
        was_seen_until_then: bool = True,
    ) -> list[Update]:
        if was_seen_until_then:
            self._seen_until_s[record.id] = watch_s
        end_s = _end_time(record, watch_s)
        if not self._must_stay(record):
            return self._apply(record, "recover", now_s, reason, end_s)
        return [self._put(replace(record, end_s=end_s), is_news=False)] if record.end_s is None else []

    def _end(
        self, record: AlarmRecord, watch_s: float, now_s: float, reason: ClearReason | None
    ) -> list[Update]:
        self._seen_until_s[record.id] = watch_s
        return self._apply(record, "recover", now_s, reason, _end_time(record, watch_s))

    def _apply_all(self, records: Iterable[AlarmRecord], trigger: Trigger, now_s: float) -> list[Update]:
        return [update for record in records for update in self._apply(record, trigger, now_s)]

    def _apply(
        self,
        record: AlarmRecord,
        trigger: Trigger,
        now_s: float,
        reason: ClearReason | None = None,
        end_s: float | None = None,
    ) -> list[Update]:
        updates = step(replace(record, watch_until_s=self._seen_until(record)), trigger, now_s, reason, end_s)
        if not updates:
            return []
        self._keep(updates[-1].record)
        over = [each for each in self.unseen + self.active if each.kind == record.kind and each.latched]
        over = [each for each in over if not (is_open(each) and KINDS[each.kind].is_emergency)]
        if len(over) > _MOST_LATCHED:
            updates += self._apply(over[0], "remove", now_s, "superseded")
        return updates

    def _put(self, record: AlarmRecord, *, is_news: bool) -> Update:
        self._keep(record)
        return Update(record, is_news)

    def _keep(self, record: AlarmRecord) -> None:
        self._records[record.id] = record
        if not is_open(record):
            self._seen_until_s.pop(record.id, None)
        records = sorted(self._records.values(), key=lambda each: ALARM_KINDS.index(each.kind))
        self.active = tuple(each for each in records if each.state != "cleared")
        self.unseen = tuple(each for each in records if each.state == "cleared" and each.latched)
        closed = [each for each in records if not each.is_in_view and each is not record]
        # A flood of technical alarms must not push out the memory of an emergency.
        closed.sort(key=lambda each: (KINDS[each.kind].is_emergency, each.cleared_at_s or 0.0), reverse=True)
        for number, each in enumerate(closed):
            if number >= _MOST_REMEMBERED or record.watch_from_s - each.watch_until_s > REMEMBERED_S:
                del self._records[each.id]


def _is_worth_raising_late(finding: Finding) -> bool:
    return KINDS[finding.change.kind].is_emergency and finding.age_s <= OLDEST_RAISED_S


def _end_time(record: AlarmRecord, watch_s: float) -> float:
    """In the time of the alarm's own session, which runs on if its cause outlasted that."""
    if record.end_s is not None:
        return record.end_s
    return round(record.start_s + max(watch_s - record.watch_from_s, 0.0), 4)


def _new(
    change: AlarmChange, assignment: Assignment, began: Place, named_s: float, now_s: float
) -> AlarmRecord:
    return AlarmRecord(
        id=f"{began.session_id or assignment.device}-{change.kind}-{round(named_s * 1000)}",
        device=assignment.device,
        session_id=began.session_id,
        kind=change.kind,
        state="raised",
        detail=change.detail,
        start_s=began.time_s,
        end_s=None,
        raised_at_s=now_s,
        acknowledged_at_s=None,
        cleared_at_s=None,
        severity=change.severity,
        wearer=assignment.wearer.name,
        team=assignment.wearer.team,
        assigned_at_s=assignment.from_s,
        watch_from_s=began.watch_s,
        watch_until_s=began.watch_s,
    )
