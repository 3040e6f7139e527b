"""Puts each watch's samples into sessions: these begin, end and are graded. None of that changes an alarm."""

import hashlib
import zlib
from collections.abc import Mapping

from drivers.chunk import Chunk
from monitor.alarms.arrivals import LATE_S, Arrivals
from monitor.alarms.finding import Place
from monitor.config import Config
from monitor.live.context import Context
from monitor.live.continuity import Continuity, follow_on
from monitor.live.session import LONGEST_WAIT_S, LiveSession
from monitor.live.watch import Watch
from monitor.model.events import AlarmKind
from monitor.model.sessions import SessionRecord
from monitor.model.wearers import Assignment
from monitor.store.chunks import count_missing
from monitor.store.records import Recovery, StreamEnd, graded
from monitor.wearers.changes import opening_entries

_SPREAD_WINDOWS_FROM_DEVICES = 32
# After a crash a device has this long to be heard again. Then its session is finished.
_RESUME_WITHIN_S = 15.0
_OLDEST_BELIEVED_STAMP_S = 30 * 86400.0
_LONGEST_GAP_S = 86400.0
# A session that ended for one of these was not cut off, so no backlog of it is to be expected.
_ON_PURPOSE = ("end", "request", "handed_over", "released", "closed")
MOST_UNFINISHED = 500  # of one device: only a firmware that reboots without end gets there


class Sessions:
    """The unfinished sessions of one pipeline, and where each device's last one stopped."""

    def __init__(self, config: Config, context: Context, unfinished: dict[str, LiveSession]) -> None:
        self.unfinished = unfinished
        self.ends: dict[str, StreamEnd] = {}  # of devices that have not been heard since, oldest first
        self._linked = frozenset(config.linked_devices)
        self._config, self._context, self._clock = config, context, context.clock

    def recover(self, recovery: Recovery, watches: Mapping[str, Watch]) -> None:
        for name, end in recovery.ends.items():
            if name not in watches or watches[name].boot is None:
                self._remember(name, end)
        for record in recovery.unfinished:
            watch = watches[record.device]
            session = self._open(watch, record, recovered=True)
            if watch.boot is not None:  # the store opened late, and the device has begun another
                watch.unfinished.insert(0, session)
                session.end_reason = session.end_reason or "interrupted"
                continue
            age_s = max(self._clock.wall() - record.last_data_at_s, 0.0)
            watch.ring.resume_at(record.watch_time_at(record.end_index), self._clock.steady() - age_s)
            self._make_newest(watch, session, Continuity(record.watch_from_s))
            watch.has_waveform, watch.has_left = record.channels > 0, record.end_reason == "end"
            watch.session = None if record.end_reason else session
            if self._context.policy.misses_nothing:
                watch.heard_at_s = record.last_data_at_s
            if session.settings != self._config.analysis(record.device, session.settings.window_phase_s):
                self.end(watch, "settings_changed")

    def position(self, name: str, watch: Watch | None) -> tuple[str, int] | None:
        """The boot and the next index of the device's latest session."""
        if watch and watch.session:
            return watch.session.opening.boot, watch.session.end_index
        return (last.boot, last.index) if (last := self.ends.get(name)) else None

    def take(self, watch: Watch, chunk: Chunk, *, in_backlog: bool) -> None:
        """`in_backlog`: a broker is handing over what it has kept."""
        now_s, wall_s, session = self._clock.steady(), self._clock.wall(), watch.session
        boot, expected = self.position(watch.name, watch) or (None, 0)
        goes_on = boot == chunk.boot and chunk.index >= expected
        reason = session and _reason_to_end(session, chunk)
        if watch.boot != chunk.boot or not goes_on or reason == "format_changed":
            self._judge_arrivals_anew(watch, chunk, goes_on=goes_on, in_backlog=in_backlog)
        if reason:
            self.end(watch, reason)
        missing, sampled_before_s = count_missing(chunk), watch.sampled_at_s
        watch.samples_lost_total += (chunk.index - expected if goes_on else 0) + missing
        watch.hear(chunk, missing, now_s, wall_s)
        arrivals = watch.arrivals
        for part, assignment in watch.turns.split(chunk, now_s - arrivals.lag_s):
            if watch.session and watch.session.opening.assigned_at_s != assignment.from_s:
                self.end(watch, "handed_over")
            session = watch.session or self._begin(watch, part, assignment, sampled_before_s)
            lost = missing if part is chunk else count_missing(part)
            session.samples_lost += part.index - session.end_index + lost
            session.end_index, session.last_data_at_s, session.awaits_device = part.end_index, wall_s, False
            if arrivals.timing == "late" and arrivals.rushing and chunk.time_s is None:
                # It cannot have been sampled later than this.
                session.started_at_s = min(session.started_at_s, wall_s - session.seconds_at(part.end_index))
            watch.ring.append(session.opening, part, arrivals, now_s)
            self._context.queue.add_samples(session.id, part, session.record, now_s)
            session.wake()
        self.ends.pop(watch.name, None)
        watch.live.wake()

    def tick(self, watch: Watch, now_s: float) -> None:
        """The time-outs of a watch's open session."""
        if session := watch.session:
            if now_s - watch.ring.waiting_since_s > LONGEST_WAIT_S:
                session.wake()
                watch.live.wake()
            idle_s = self._config.sessions.idle_timeout_s
            if now_s - watch.heard_at_s > (
                min(idle_s, _RESUME_WITHIN_S) if session.awaits_device else idle_s
            ):
                self.end(watch, "interrupted" if session.awaits_device else "idle")

    def end(self, watch: Watch, reason: str) -> None:
        """No more samples join its open session, which is finished once its analysis has caught up."""
        if session := watch.session:
            session.end_reason, watch.session = reason, None
            watch.place = Place(session.id, session.seconds_at(session.end_index), watch.ring.end_s)
            self._remember(watch.name, StreamEnd.of(session.record()))
            session.save()
            session.wake()

    def start_afresh(self, watch: Watch, closed: AlarmKind) -> None:
        """A person has closed an emergency. The analysis must forget it, so that it can raise the next."""
        watch.live.forget(closed)
        self.end(watch, "closed")

    def _judge_arrivals_anew(self, watch: Watch, chunk: Chunk, *, goes_on: bool, in_backlog: bool) -> None:
        """The device has begun a new count, or is heard for the first time since the monitor started."""
        now_s, behind_s = self._clock.steady(), None
        last = StreamEnd.of(watch.session.record()) if watch.session else self.ends.get(watch.name)
        silent_s, sampled_s = now_s - watch.heard_at_s, watch.arrivals.sampled_s
        if watch.boot is not None:
            watch.faults.restart(now_s)
        elif last and last.last_data_at_s:
            silent_s = self._clock.wall() - last.last_data_at_s
            sampled_s = now_s - silent_s - watch.stored_lag_s
            if goes_on:
                behind_s = now_s - sampled_s - (chunk.end_index - last.index) / chunk.rate_hz
        was_late = watch.boot is not None and watch.arrivals.timing != "live"
        # What it sampled while it could not be heard comes first, also under a new boot.
        was_away = silent_s > LATE_S + watch.arrivals.interval_s
        was_cut_off = (goes_on or was_away) and last is not None and last.reason not in _ON_PURPOSE
        # A fleet's successor goes on from a stream that was on time as if nothing had happened.
        is_doubtful = (
            in_backlog or was_late or (was_cut_off and (was_away or not self._context.policy.misses_nothing))
        )
        is_linked = watch.name in self._linked  # its driver stamps what it has just read
        watch.boot = chunk.boot
        watch.arrivals = Arrivals(
            doubtful=is_doubtful and not is_linked,
            behind_s=None if is_linked else behind_s,
            sampled_s=sampled_s,
        )

    def _begin(
        self, watch: Watch, chunk: Chunk, assignment: Assignment, sampled_s: float | None
    ) -> LiveSession:
        config, wall_s, phase_s = self._config, self._clock.wall(), 0
        if self._context.policy.spreads_windows or len(self.unfinished) >= _SPREAD_WINDOWS_FROM_DEVICES:
            phase_s = zlib.crc32(watch.name.encode()) % max(min(int(config.window.hop_s), 5), 1)
        started_at_s = wall_s - watch.arrivals.lag_s * (chunk.time_s is None) - chunk.count / chunk.rate_hz
        if chunk.time_s is not None and 0 <= wall_s - chunk.time_s <= _OLDEST_BELIEVED_STAMP_S:
            started_at_s = chunk.time_s
        continuity = self._continuity(watch, chunk, assignment, sampled_s)
        record = SessionRecord(
            id=self._new_id(chunk),
            device=watch.name,
            boot=chunk.boot,
            rate_hz=float(chunk.rate_hz),
            unit=chunk.unit,
            channels=chunk.channels,
            settings=config.analysis(watch.name, phase_s).model_dump_json(),
            first_index=chunk.index,
            end_index=chunk.index,
            started_at_s=started_at_s,
            last_data_at_s=wall_s,
            timeline=opening_entries(assignment.wearer, config.alarm_limits(watch.name), wall_s),
            inherited=continuity.inherited,
            learned=continuity.inherited,
            assigned_at_s=assignment.from_s,
            watch_from_s=continuity.watch_from_s,
        )
        self._context.queue.add(record)
        session = watch.session = self._open(watch, record, recovered=False)
        self._make_newest(watch, session, continuity)
        return session

    def _continuity(
        self, watch: Watch, chunk: Chunk, assignment: Assignment, sampled_s: float | None
    ) -> Continuity:
        """`sampled_s` is when the device's last sample was taken, if that was since the monitor started."""
        newest = watch.live.newest
        last = StreamEnd.of(newest.record()) if newest else self.ends.get(watch.name)
        if last is None:
            # Any start would do that lies after the alarms of an earlier watch on this device.
            return Continuity(float(round(self._clock.wall())))
        since_s = (
            self._clock.wall() - last.last_data_at_s
            if sampled_s is None
            else self._clock.steady() - sampled_s
        )
        pause_s = since_s - watch.arrivals.lag_s - chunk.count / chunk.rate_hz
        if (last.boot, last.rate_hz) == (chunk.boot, chunk.rate_hz) and chunk.index >= last.index:
            pause_s = (chunk.index - last.index) / chunk.rate_hz
        in_emergency = watch.alarms.has_open_emergency
        # After `end` a patch may go on anyone, as a recording may be followed by another.
        is_same_wearer = last.assigned_at_s == assignment.from_s and (last.reason != "end" or in_emergency)
        is_worn_alike = in_emergency or pause_s <= self._config.sessions.idle_timeout_s
        return follow_on(last, chunk, pause_s, is_same_wearer=is_same_wearer, is_worn_alike=is_worn_alike)

    def _make_newest(self, watch: Watch, session: LiveSession, continuity: Continuity) -> None:
        watch.unfinished.append(session)
        watch.turns.resume_after(session.opening.assigned_at_s)
        watch.live.begin(session, continuity)

    def _open(self, watch: Watch, record: SessionRecord, *, recovered: bool) -> LiveSession:
        session = LiveSession(record, self._context, watch.ring, watch.take_outcome, recovered=recovered)
        self.unfinished[record.id] = session
        self._context.spawn(self._see_through(watch, session))
        return session

    async def _see_through(self, watch: Watch, session: LiveSession) -> None:
        context = self._context
        await session.analyse()
        summary = await context.catch_up.grade(session.opening, session.settings)
        context.counters.analysis_errors += summary is None
        for record in graded(session.record(), summary):
            context.queue.add(record)
        watch.unfinished.remove(self.unfinished.pop(session.id))
        if session is watch.live.newest:
            self._remember(watch.name, StreamEnd.of(session.record()))  # with all that it has learned
        session.finished.set()

    def _remember(self, name: str, end: StreamEnd) -> None:
        self.ends.pop(name, None)
        self.ends[name] = end
        if len(self.ends) > 2 * self._config.limits.devices:
            del self.ends[next(iter(self.ends))]

    def _new_id(self, chunk: Chunk) -> str:
        salt = self._context.policy.id_salt()
        session_id = _digest(f"{chunk.device}/{chunk.boot}/{chunk.index}/{chunk.time_s}{salt!r}")
        while session_id in self.unfinished:
            session_id = _digest(session_id)
        return session_id


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:12]


def _reason_to_end(session: LiveSession, chunk: Chunk) -> str | None:
    opening = session.opening
    if chunk.boot != opening.boot or chunk.index < session.end_index:
        return "reboot"
    if chunk.rate_hz != opening.rate_hz or chunk.unit != opening.unit or chunk.channels != opening.channels:
        return "format_changed"
    return "idle" if chunk.index - session.end_index > _LONGEST_GAP_S * chunk.rate_hz else None
