"""The people that the monitor knows, and which of them wears each device."""

import secrets
from collections.abc import Sequence
from dataclasses import replace

from monitor.analysis.settings import AlarmLimits
from monitor.model.wearers import (
    Assignment,
    ChangeRefusedError,
    ConflictError,
    TimelineEntry,
    Wearer,
    WearerChange,
    WearerUpdate,
)
from monitor.store.records import KEPT_ASSIGNMENTS, WearerRecord
from monitor.store.write_queue import WriteQueue
from monitor.wearers.changes import apply_change, find_wearer, is_worth_keeping

_APART_S = 0.001  # between the starts of two assignments of a device, which identify them


class Register:
    """It stores each change. It keeps as many wearers on devices as `most_devices`, and as many again off."""

    def __init__(self, queue: WriteQueue, most_devices: int) -> None:
        self._queue, self._most_devices = queue, most_devices
        self._wearers: dict[str, Wearer] = {}  # those with a name, by id; the longest unchanged comes first
        self._assignments: dict[str, list[Assignment]] = {}  # by device, in the same order

    def recover(self, wearers: Sequence[Wearer], assignments: Sequence[Assignment]) -> None:
        """What was changed since the start stands, if the store has opened late."""
        self._wearers = {each.id: each for each in wearers if each.name} | self._wearers
        stored: dict[str, list[Assignment]] = {}
        for assignment in assignments:
            stored.setdefault(assignment.device, []).append(assignment)
        self._assignments = stored | self._assignments

    def assignments(self, device: str) -> list[Assignment]:
        """The latest few, oldest first. The last is the present one."""
        return self._assignments.get(device) or [Assignment(device)]

    def change(
        self,
        device: str,
        change: WearerChange,
        configured: AlarmLimits,
        *,
        now_s: float,
        time_s: float | None,
        timeline: Sequence[TimelineEntry],
    ) -> WearerUpdate:
        """The arguments are those of `apply_change`."""
        present = self.assignments(device)[-1]
        wearer = before = present.wearer
        if change.wearer_id not in (None, before.id):
            raise ConflictError(
                f"{device} is now worn by {before.name or 'someone else'}: look again, and redo this"
            )
        team = before.team if change.team is None else change.team
        known = find_wearer([*self._wearers.values(), *filter(None, [change.known])], change.name or "", team)
        is_another = bool(known and known.name.casefold() != before.name.casefold())
        # Taking a name away, or giving that of another person, must not rewrite whose samples these were.
        has_lost_name = bool(before.name) and change.name is not None and not change.name.strip()
        is_new_turn = (
            change.hand_over or change.release or has_lost_name or (bool(before.name) and is_another)
        )
        if is_new_turn:
            # Only the team carries over to the next person. Whoever merely lost their name keeps all.
            wearer = (
                replace(before, name="", id="")
                if has_lost_name and not change.hand_over
                else Wearer(team=before.team)
            )
            time_s = None
        if known and (is_new_turn or is_another):
            wearer = replace(wearer, id=known.id, age=known.age)
            limits = known.limits or wearer.limits if change.limits is None else change.limits
            change = replace(change, team=team or known.team, limits=limits)
        update = apply_change(wearer, change, configured, now_s=now_s, time_s=time_s, timeline=timeline)
        if is_new_turn or update.wearer != before:
            wearer = replace(update.wearer, id=update.wearer.id or secrets.token_hex(6), changed_at_s=now_s)
            self._make_room(device, now_s)
            if is_new_turn:
                from_s = max(now_s, present.from_s + _APART_S)
                self._keep(replace(present, until_s=from_s))
                present = Assignment(device, wearer, from_s)
            self._keep(replace(present, wearer=wearer))
            self._keep_wearer(wearer)
            return replace(update, wearer=wearer)
        return update

    def end_break(self, device: str) -> None:
        """Its time is up. Were it left standing, a clock that is set back would bring it back."""
        present = self.assignments(device)[-1]
        self._keep(replace(present, wearer=replace(present.wearer, break_until_s=None)))

    def _make_room(self, device: str, now_s: float) -> None:
        if device in self._assignments or len(self._assignments) < self._most_devices:
            return
        for name, assignments in self._assignments.items():
            if not is_worth_keeping(assignments[-1].wearer, now_s):
                del self._assignments[name]
                return
        raise ChangeRefusedError("there are as many wearers as limits.devices allows: clear one, or raise it")

    def _keep(self, assignment: Assignment) -> None:
        earlier = self._assignments.pop(assignment.device, [])
        kept = [*(each for each in earlier if each.from_s != assignment.from_s), assignment]
        self._assignments[assignment.device] = kept[-KEPT_ASSIGNMENTS:]
        self._queue.add(assignment)

    def _keep_wearer(self, wearer: Wearer) -> None:
        if not wearer.name:
            return
        self._wearers.pop(wearer.id, None)
        self._wearers[wearer.id] = wearer = replace(wearer, break_until_s=None)
        self._queue.add(WearerRecord(wearer.id, wearer))
        if len(self._wearers) > 2 * self._most_devices:
            self._queue.add(WearerRecord(self._wearers.pop(next(iter(self._wearers))).id, None))
