"""The watch on one device: whether its wearer is being seen, and the alarms that say so if not.

It lasts through reboots, changes of format, sessions and restarts, and ends by a person's act.
"""

import math
from collections import Counter

from drivers.chunk import Chunk
from drivers.source import LinkState
from monitor.alarms import backstop, freshness
from monitor.alarms.arrivals import LATE_S, Arrivals
from monitor.alarms.backstop import Backstop
from monitor.alarms.finding import Place
from monitor.alarms.freshness import Ages, Freshness
from monitor.alarms.life_cycle import Update
from monitor.alarms.state import DeviceAlarms, Duty
from monitor.alarms.stream_faults import StreamFaults
from monitor.analysis.settings import AlarmLimits
from monitor.live.analysis import Analysis
from monitor.live.context import Context
from monitor.live.jobs import Outcome
from monitor.live.live_analysis import LiveAnalysis
from monitor.live.ring import Ring
from monitor.live.session import LiveSession
from monitor.live.turns import Turns
from monitor.model.alarm_record import AlarmRecord
from monitor.model.events import AlarmChange, AlarmKind, Beat, BeatKind, Second, Window, WindowShed
from monitor.model.status import DeviceStatus
from monitor.store.records import WatchState

# A strap takes some seconds to be found, and up to a minute to send its first frame.
_FIRST_DATA_WITHIN_S: dict[LinkState | None, float] = {
    "searching": 15.0,
    "connecting": 60.0,
    "starting": 60.0,
}
_CLOCK_ERROR_WORTH_TELLING_S = 10.0
_RATE_ALARMS: tuple[AlarmKind, ...] = ("bradycardia", "tachycardia")


class Watch:
    """Its times are on the steady clock, unless named otherwise. `behind_s` is the `Clock`'s."""

    def __init__(self, turns: Turns, limits: AlarmLimits, state: WatchState, context: Context) -> None:
        now_s = context.clock.steady()
        self.name, self.turns = turns.present.device, turns
        self.limits = limits  # in force
        self.on_duty = state.on_duty
        self.alarms = DeviceAlarms(turns.present)
        self.faults = StreamFaults()
        self.ring = Ring()
        self.live = LiveAnalysis(context, self.ring, self.alarms, turns.of_session, self._is_believable)
        self.session: LiveSession | None = None  # the open one
        self.unfinished: list[LiveSession] = []  # oldest first
        self.place = Place(None, 0.0, 0.0)  # of its last sample, while it has no open session
        self.has_left = False  # its patch has said `end`, or is given up, and nothing has come since
        self.boot: str | None = None
        self.arrivals = Arrivals(doubtful=False, clock_error_s=state.clock_error_s)
        self.stored_clock_error_s = state.clock_error_s
        self.link: LinkState | None = None
        self.link_detail = ""
        self.battery_pct: float | None = None
        self.has_waveform = True
        self.samples_total = self.samples_lost_total = self.windows_total = self.windows_shed_total = 0
        self.beats_total: Counter[BeatKind] = Counter()
        self.link_events: Counter[str] = Counter()
        self.heard_at_s = now_s  # or since when it has been awaited
        self.sampled_at_s: float | None = None  # when its newest sample with a value was taken
        self._on_time_at_s = now_s
        self._backstop = Backstop(now_s, state.rateless_s)
        self._context = context

    @property
    def state(self) -> WatchState:
        return WatchState(self.on_duty, self._backstop.rateless_s, self.arrivals.clock_error_s)

    @property
    def present_session(self) -> LiveSession | None:
        """The open session, unless that holds a backlog of an earlier wearer."""
        session = self.session
        return session if session and session.opening.assigned_at_s == self.turns.present.from_s else None

    def hear(self, chunk: Chunk, missing: int, now_s: float, wall_s: float) -> None:
        arrivals = self.arrivals
        arrivals.observe(chunk, now_s, wall_s)
        self.faults.observe(chunk, now_s, is_behind=arrivals.timing != "live" or arrivals.lag_s > 1)
        self.heard_at_s, self.has_left, self.has_waveform = now_s, False, chunk.channels > 0
        self.samples_total += chunk.count - missing
        if chunk.battery_pct is not None:
            self.battery_pct = chunk.battery_pct
        if missing < chunk.count:
            self.sampled_at_s = now_s - arrivals.lag_s
            if arrivals.timing == "live":
                self._on_time_at_s = now_s

    def take_outcome(
        self, session: LiveSession, analysis: Analysis, outcome: Outcome, ended: list[AlarmChange]
    ) -> None:
        """What the analysis of one of its sessions has just found."""
        clock, counters, ring = self._context.clock, self._context.counters, self.ring
        counters.analysis_errors += bool(outcome.error)
        is_new = bool(session.analysis and session.analysis.index > session.counted_index)
        if is_new and session.analysis:
            session.counted_index = session.analysis.index
        for event in outcome.events if is_new else ():
            if isinstance(event, Beat):
                self.beats_total[event.kind] += 1
            elif isinstance(event, WindowShed):
                self.windows_shed_total += 1
            elif isinstance(event, Window):
                self.windows_total += 1
                if ring.timing == "live" and ring.is_timely(end_s := analysis.zero_s + event.end_s):
                    counters.verdict(max(clock.steady() + clock.behind() - ring.message_due_s(end_s), 0.0))
        self.live.take(session, analysis, outcome, ended)

    def await_from(self, now_s: float) -> None:
        """While the monitor could not listen, a device that it has not heard is not to blame."""
        if self.sampled_at_s is None:
            self._on_time_at_s = now_s
            if self.session is None or self.session.awaits_device:
                self.heard_at_s = now_s

    def begin_anew(self, now_s: float) -> None:
        """Another wearer has the device, and has not been without a heart rate yet."""
        self._backstop = Backstop(now_s)

    def is_on_time(self, now_s: float) -> bool:
        return self.arrivals.timing == "live" and not self.is_silent(now_s)

    def is_silent(self, now_s: float) -> bool:
        return now_s - self.heard_at_s > self.limits.no_data_s + self.arrivals.interval_s

    def still_shows(self, alarm: AlarmRecord, now_s: float, behind_s: float) -> bool:
        """Whether an alarm's cause is being seen in a signal that is arriving and can be read."""
        analysis, alarms = self.live.analysis, self.alarms
        if alarm.latched or analysis is None or alarm.kind not in analysis.lasting:
            return False
        is_unread = any(alarms.open(kind) for kind in ("lead_off", "poor_signal", "no_data", "device_fault"))
        return not is_unread and self._numbers(self._ages(now_s, behind_s), now_s) == "live"

    def tick(self, now_s: float, behind_s: float, wall_s: float, *, is_missed: bool) -> list[Update]:
        """The watchdogs. While it `is_missed`, a wearer who cannot be seen has an alarm that says so."""
        alarms, limits, ages = self.alarms, self.limits, self._ages(now_s, behind_s)
        patience_s = limits.no_data_s
        is_starting = self.sampled_at_s is None and self.link in _FIRST_DATA_WITHIN_S
        if is_starting:
            patience_s = max(patience_s, _FIRST_DATA_WITHIN_S[self.link])
        cause, is_live = freshness.judge(ages, patience_s), self._numbers(ages, now_s) == "live"
        duty, second = self._duty(now_s, now_s + behind_s, wall_s), self.live.second() if is_live else None
        shows_rate = bool(second and second.heart_rate_bpm) or duty != "on"
        self._backstop.update(now_s + behind_s, shows_rate=shows_rate, counts=is_missed and not is_starting)
        is_overdue = self._backstop.is_overdue(limits.poor_signal_s)
        is_rate_missed = self._backstop.is_missed(limits.poor_signal_s)
        updates = alarms.tick(wall_s, limits.remind_after_s, duty, is_rate_missed=is_rate_missed)
        fault = self.faults.detail(now_s)
        if not is_missed or (cause == "live" and not (alarms.active or fault or is_overdue)):
            return updates
        place = self._place()
        if fault:
            updates += alarms.sound("device_fault", fault, place, wall_s)
        if cause != "live":
            why = self.link_detail if cause == "silent" and self.link_detail else freshness.ADVICE[cause]
            updates += alarms.sound("no_data", why, place, wall_s)
        elif is_live or (fault and self.live.is_current):
            updates += alarms.stop("no_data", place, wall_s)
        if not fault:
            updates += alarms.stop("device_fault", place, wall_s)
        if cause == "silent":
            updates += alarms.lose_sight(wall_s, only_emergencies=True)
        if is_overdue and not alarms.account_for_no_rate:
            kind: AlarmKind = "poor_signal" if is_live else "no_data"
            updates += alarms.sound(kind, backstop.ADVICE, place, wall_s, severity=int(is_live))
        return updates

    def status(self, now_s: float, behind_s: float) -> DeviceStatus:
        session, numbers = self.present_session, self._numbers(self._ages(now_s, behind_s), now_s)
        second: Second | None = None
        window = hrv = None
        if numbers == "live" and session and (analysis := self.live.analysis):
            second = self.live.second()
            if session.analysis:
                window, hrv = session.analysis.verdicts(analysis.position_s)
        is_down = self.sampled_at_s is None or self.is_silent(now_s)
        return DeviceStatus(
            device=self.name,
            session_id=session.id if session else None,
            live=numbers == "live",
            data_age_s=None if self.sampled_at_s is None else max(now_s + behind_s - self.sampled_at_s, 0.0),
            link=self.link or ("down" if is_down else "streaming"),
            link_detail=self.link_detail or ("" if is_down else self._explain(numbers, now_s)),
            has_waveform=self.has_waveform,
            rate_hz=session.rate_hz if session else None,
            channels=session.opening.channels if session else 0,
            duration_s=session.seconds_at(session.end_index) if session else 0.0,
            battery_pct=self.battery_pct,
            heart_rate_bpm=second.heart_rate_bpm if second else None,
            window=window,
            hrv=hrv,
            alarms=self.alarms.active,
            samples_total=self.samples_total,
            samples_lost_total=self.samples_lost_total,
            windows_total=self.windows_total,
            windows_shed_total=self.windows_shed_total,
            link_events=dict(self.link_events),
            wearer=self.turns.present.wearer,
            second=second,
            beats_total=dict(self.beats_total),
            cleared_unseen=self.alarms.unseen,
            on_duty=self.on_duty,
        )

    def _duty(self, now_s: float, real_s: float, wall_s: float) -> Duty:
        if not self.on_duty:
            return "off"
        if not self.turns.is_on_break(real_s, wall_s):
            return "on"
        return "away" if self.is_silent(now_s) else "resting"

    def _is_believable(self, kind: AlarmKind) -> bool:
        """A wrong rate or a frozen signal would make a rate alarm false. An emergency is always raised."""
        faults = self.faults
        return not (
            kind in _RATE_ALARMS and faults.spoils_rates and faults.detail(self._context.clock.steady())
        )

    def _ages(self, now_s: float, behind_s: float) -> Ages:
        now_s += behind_s
        due_s, ring, analysis = now_s - self.arrivals.interval_s, self.ring, self.live.analysis
        return Ages(
            due_s - self.heard_at_s,
            due_s - self._on_time_at_s,
            due_s - ring.analysed_due_s if self.session else math.inf,
            max(now_s - ring.waiting_since_s, 0.0) if self.session else 0.0,
            behind_s,
            self.arrivals.timing,
            bool(self.session and analysis and "no_data" in analysis.lasting),
        )

    def _numbers(self, ages: Ages, now_s: float) -> Freshness:
        if self.present_session is None or self.sampled_at_s is None:
            return "silent"
        numbers = freshness.judge_numbers(ages, self.limits.no_data_s, paced=self.arrivals.paced)
        if numbers != "live":
            return numbers
        return "faulty" if self.faults.detail(now_s) else "live" if self.live.is_current else "unanalysed"

    def _place(self) -> Place:
        """Of the present wearer's newest sample. Before their first, it lies in no session."""
        if (session := self.live.newest) is None:
            return self.place
        watch_s = session.opening.watch_time_at(session.end_index)
        if session.opening.assigned_at_s != self.turns.present.from_s or not (
            self.unfinished or self.place.session_id
        ):
            return Place(None, 0.0, watch_s)
        return Place(session.id, session.seconds_at(session.end_index), watch_s)

    def _explain(self, numbers: Freshness, now_s: float) -> str:
        arrivals = self.arrivals
        if fault := self.faults.detail(now_s):
            return fault
        if arrivals.timing != "live":
            age = f", {arrivals.lag_s:.0f} s old" if arrivals.lag_s > LATE_S else ""
            return f"Its data is not live{age}. It is stored and analysed, and shown once it has caught up."
        if numbers in ("unanalysed", "behind"):
            return "Its data is stored, and waits for its analysis."
        if abs(error_s := arrivals.clock_error_s) > _CLOCK_ERROR_WORTH_TELLING_S and arrivals.paced:
            side = "behind" if error_s > 0 else "ahead of"
            return (
                f"Its time stamps are {abs(error_s):.0f} s {side} this computer's clock: check both clocks."
            )
        return ""
