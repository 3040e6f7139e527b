"""Who is being watched: watches begin, change hands and end.

A watch ends by a person's act. One whose wearer has no name and no open emergency may also end with its
patch's `end`, or after `forget_after_s` of silence. Nothing that happens to a session ends one.
"""

import logging
from dataclasses import replace

from monitor.alarms.arrivals import LATE_S
from monitor.alarms.finding import Place
from monitor.alarms.kinds import KINDS
from monitor.alarms.life_cycle import is_open
from monitor.config import Config
from monitor.live.context import Context
from monitor.live.register import Register
from monitor.live.sessions import Sessions
from monitor.live.turns import Turns
from monitor.live.watch import Watch
from monitor.model.alarm_record import AlarmRecord
from monitor.model.wearers import ConflictError, WearerChange, WearerUpdate
from monitor.store.records import Recovery, WatchRecord, WatchState
from monitor.wearers.limits import limits_in_force

_log = logging.getLogger(__name__)


class Roster:
    """The watches of one pipeline."""

    def __init__(self, config: Config, context: Context, sessions: Sessions) -> None:
        self.watches: dict[str, Watch] = {}
        self._off_duty: dict[str, None] = {}  # released devices, with a tile or without; oldest first
        self._register = Register(context.queue, config.limits.devices)
        self._expected = {
            *config.linked_devices,
            *(name for name, own in config.devices.items() if own.expected),
        }
        self._replayed = {source.device for source in config.sources if source.type == "replay"}
        self._config, self._context, self._sessions = config, context, sessions
        self._clock, self._publish = context.clock, context.announcer.publish

    def recover(self, recovery: Recovery) -> None:
        self._register.recover(recovery.wearers, recovery.assignments)
        self._off_duty |= dict.fromkeys(name for name, state in recovery.watches.items() if not state.on_duty)
        for watch in self.watches.values():  # the store has opened late
            self._apply_wearer(watch)
        names = [
            *(name for name, state in recovery.watches.items() if state.on_duty),
            *(session.device for session in recovery.unfinished),
            *(alarm.device for alarm in recovery.alarms if alarm.is_in_view),
            *sorted(self._expected),
        ]
        for name in (name for name in dict.fromkeys(names) if name not in self.watches):
            watch = self._join(name, recovery.watches.get(name))
            if last := recovery.ends.get(name):
                is_theirs = last.assigned_at_s == watch.turns.present.from_s
                watch.place = Place(
                    last.session_id if is_theirs else None, last.duration_s, last.watch_until_s
                )
                silent_s = self._clock.real_wall() - last.last_data_at_s
                watch.has_left = last.reason == "end" or silent_s > self._config.sessions.forget_after_s
        self._sessions.recover(recovery, self.watches)
        for alarm in recovery.alarms:
            if alarm.device in self.watches:
                self.watches[alarm.device].alarms.restore(alarm)

    def admit(self, name: str) -> Watch | None:
        """At the limit, the nameless device that was silent longest makes room. None if there is none."""
        limit = self._config.limits.devices
        if len(self.watches) >= limit and name not in self._expected:
            silent = [watch for watch in self.watches.values() if not watch.unfinished]
            if len(self.watches) - len(silent) >= limit:
                return None
            if may_go := [watch for watch in silent if self._may_leave(watch) and not watch.has_left]:
                oldest = min(may_go, key=lambda watch: watch.heard_at_s)
                _log.warning("%s, long silent, makes room for %s: raise limits.devices", oldest.name, name)
                self._context.counters.dropped["silent_devices"] += 1
                oldest.has_left = True
                self._review(oldest)
            # Silent devices that must stay in view keep nobody out, up to as many again.
            if len(self.watches) >= 2 * limit:
                return None
        return self._join(name)

    def change_wearer(self, name: str, change: WearerChange) -> WearerUpdate:
        watch, before = self.watches.get(name), self._register.assignments(name)[-1]
        session = watch.present_session if watch else None
        update = self._register.change(
            name,
            change,
            self._config.alarm_limits(name),
            now_s=self._clock.real_wall(),
            time_s=session.seconds_at(session.end_index) if session else None,
            timeline=session.timeline if session else (),
        )
        if watch and session and update.entries:
            session.timeline += update.entries
            session.save()
            watch.live.note(update.entries)
        if change.release or (name in self._off_duty and (change.hand_over or change.name)):
            watch = self._set_duty(name, on_duty=not change.release)
        if watch and change != WearerChange():
            if self._register.assignments(name)[-1].from_s != before.from_s:
                if session:
                    self._sessions.end(watch, "released" if change.release else "handed_over")
                watch.begin_anew(self._clock.steady() + self._clock.behind())
                watch.has_left, watch.place = False, watch.place._replace(session_id=None, time_s=0.0)
            self._apply_wearer(watch)
            self._tick(watch, listening=watch.sampled_at_s is not None)
        return update

    def acknowledge(self, alarm_id: str) -> AlarmRecord | None:
        """None if the alarm is not known here, as for `close_alarm`."""
        for watch in self.watches.values():
            if watch.alarms.find(alarm_id):
                self._publish(watch.alarms.act(alarm_id, "acknowledge", self._clock.real_wall()))
                return watch.alarms.find(alarm_id)
        return None

    def close_alarm(self, alarm_id: str) -> AlarmRecord | None:
        """A person ends an emergency that can no longer be watched."""
        watch = next((each for each in self.watches.values() if each.alarms.find(alarm_id)), None)
        if watch is None or (alarm := watch.alarms.find(alarm_id)) is None:
            return None
        if not is_open(alarm):
            return self.acknowledge(alarm_id)
        if not (KINDS[alarm.kind].is_emergency or alarm.latched):
            raise ConflictError(
                "only an emergency can be closed: acknowledge this alarm, or release its device"
            )
        if watch.still_shows(alarm, self._clock.steady(), self._clock.behind()):
            raise ConflictError(
                "this emergency is still seen in the live signal. It clears by itself when it is over; "
                "if the patch is off its wearer, release the device first"
            )
        is_present_wearers = alarm.assigned_at_s == watch.turns.present.from_s
        self._publish(watch.alarms.act(alarm_id, "close", self._clock.real_wall()))
        if is_present_wearers:
            self._sessions.start_afresh(watch, alarm.kind)
        return watch.alarms.find(alarm_id)

    def forget(self, session_id: str) -> None:
        """A deleted session takes its alarms with it. A nameless device that is gone then leaves."""
        for watch in self.watches.values():
            own = [alarm for alarm in watch.alarms.active if alarm.session_id == session_id]
            if any(KINDS[alarm.kind].is_emergency and is_open(alarm) for alarm in own):
                raise ConflictError(
                    f"session {session_id} has an emergency that is still open: close that first"
                )
            self._publish(watch.alarms.remove(self._clock.real_wall(), lambda a: a.session_id == session_id))
            if watch.place.session_id == session_id:
                watch.place = watch.place._replace(session_id=None, time_s=0.0)
                watch.has_left = watch.session is None

    def tick(self, *, listening: bool) -> None:
        for watch in list(self.watches.values()):
            self._tick(watch, listening=listening)

    def close(self) -> None:
        """The wearers are no better for the monitor stopping: the next start goes on with their alarms."""
        for watch in self.watches.values():
            self._context.queue.add(WatchRecord(watch.name, watch.state))

    def _tick(self, watch: Watch, *, listening: bool) -> None:
        clock = self._clock
        now_s, behind_s, wall_s = clock.steady(), clock.behind(), clock.real_wall()
        if not listening:
            watch.await_from(now_s)
        if watch.turns.present.wearer.break_until_s is not None:
            if watch.turns.is_on_break(now_s + behind_s, wall_s):
                watch.has_left = False  # it is expected back
            else:
                self._register.end_break(watch.name)
                self._apply_wearer(watch)
        self._sessions.tick(watch, now_s)
        if abs(watch.arrivals.clock_error_s - watch.stored_clock_error_s) > LATE_S:
            watch.stored_clock_error_s = watch.arrivals.clock_error_s
            self._context.queue.add(WatchRecord(watch.name, replace(watch.state, rateless_s=0.0)))
        watch.has_left |= now_s - watch.heard_at_s > self._config.sessions.forget_after_s
        is_leaving = (watch.has_left and self._may_leave(watch)) or not watch.on_duty
        if updates := watch.tick(now_s, behind_s, wall_s, is_missed=listening and not is_leaving):
            self._publish(updates)
        if listening and is_leaving and (watch.on_duty or watch.session is None):
            self._review(watch)

    def _may_leave(self, watch: Watch) -> bool:
        """Whether its watch may end without a person's act."""
        is_expected = watch.name in self._expected and watch.name not in self._replayed
        return not (is_expected or watch.turns.present.wearer.name or watch.alarms.has_open_emergency)

    def _review(self, watch: Watch) -> None:
        """Its watch is over. It stays in view while it is configured, or an alarm waits for someone."""
        if watch.unfinished:
            return
        wall_s = self._clock.real_wall()
        self._publish(watch.alarms.lose_sight(wall_s))
        if watch.alarms.needs_attention or (not watch.on_duty and watch.name in self._expected):
            return
        self._publish(watch.alarms.remove(wall_s))
        watch.live.close()
        del self.watches[watch.name]
        if watch.on_duty:
            self._context.queue.add(WatchRecord(watch.name, None))

    def _set_duty(self, name: str, *, on_duty: bool) -> Watch | None:
        self._off_duty.pop(name, None)
        if not on_duty:
            self._off_duty[name] = None
            if len(self._off_duty) > 2 * self._config.limits.devices:
                del self._off_duty[oldest := next(iter(self._off_duty))]
                self._context.queue.add(WatchRecord(oldest, None))
        self._context.queue.add(WatchRecord(name, WatchState(on_duty)))
        if watch := self.watches.get(name):
            watch.on_duty = on_duty
        return watch or (self.admit(name) if on_duty else None)

    def _apply_wearer(self, watch: Watch) -> None:
        clock, wall_s = self._clock, self._clock.real_wall()
        watch.turns.update(self._register.assignments(watch.name), clock.steady() + clock.behind(), wall_s)
        watch.limits = limits_in_force(self._config.alarm_limits(watch.name), watch.turns.present.wearer)
        self._publish(watch.alarms.reassign(watch.turns.present, wall_s))

    def _join(self, name: str, stored: WatchState | None = None) -> Watch:
        clock, state = self._clock, replace(stored or WatchState(), on_duty=name not in self._off_duty)
        turns = Turns(self._register.assignments(name), clock.steady() + clock.behind(), clock.real_wall())
        limits = limits_in_force(self._config.alarm_limits(name), turns.present.wearer)
        watch = self.watches[name] = Watch(turns, limits, state, self._context)
        if state != stored:
            self._context.queue.add(WatchRecord(name, state))
        return watch
