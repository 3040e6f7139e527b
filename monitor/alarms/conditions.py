"""From each second's findings to alarm conditions that begin and end. Files and live devices share it.

- A condition begins in the second in which its rule finds it present.
- It ends only after its rule has found it absent for some seconds in a row. A second in which the rule
  cannot tell counts for neither, so noise never ends one.
- One that comes back soon must stay away longer, so a rate that hovers at its limit is one alarm.
- A worse cause ends the condition and begins another.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from monitor.alarms.kinds import KINDS
from monitor.model.events import AlarmChange, AlarmKind, ClearReason

_RELAPSE_WITHIN_S = 120.0
# While one of these lasts, the end of a rhythm alarm is no recovery.
_NO_PULSE_READ: frozenset[AlarmKind] = frozenset(
    {"asystole", "ventricular_rhythm", "lead_off", "no_data", "poor_signal"}
)


@dataclass(slots=True)
class _Condition:
    began: AlarmChange
    clear_after_s: int
    absent_s: int = 0


class Conditions:
    def __init__(self) -> None:
        self._lasting: dict[AlarmKind, _Condition] = {}
        self._recovered_s: dict[AlarmKind, float] = {}

    def __contains__(self, kind: AlarmKind) -> bool:
        return kind in self._lasting

    @property
    def lasting(self) -> list[AlarmChange]:
        return [condition.began for condition in self._lasting.values()]

    def update(
        self,
        now_s: float,
        present: Mapping[AlarmKind, bool | None],
        details: Mapping[AlarmKind, str],
        severities: Mapping[AlarmKind, int] | None = None,
    ) -> list[AlarmChange]:
        """One second's findings. A kind that is None or left out cannot be told."""
        if not (self._lasting or any(present.values())):
            return []
        changes: list[AlarmChange] = []
        over: list[AlarmKind] = []
        for kind, found in present.items():
            condition = self._lasting.get(kind)
            if found:
                severity = severities.get(kind, 0) if severities else 0
                if condition and severity <= condition.began.severity:
                    condition.absent_s = 0
                    continue
                if condition:
                    changes.append(self._end(kind, now_s, "superseded"))
                changes.append(self._begin(AlarmChange(kind, now_s, None, details.get(kind, ""), severity)))
            elif condition and found is not None:
                condition.absent_s += 1
                if condition.absent_s >= condition.clear_after_s:
                    over.append(kind)
        for kind in over:
            hidden = KINDS[kind].category == "rhythm" or kind == "poor_signal"
            hidden = hidden and any(
                self._hides_pulse(other) and other not in over for other in _NO_PULSE_READ
            )
            changes.append(self._end(kind, now_s, "superseded" if hidden else "recovered"))
        return changes

    def _hides_pulse(self, kind: AlarmKind) -> bool:
        """One that only waits for a relapse hides nothing."""
        return kind in self and self._lasting[kind].absent_s < KINDS[kind].clear_after_s

    def _begin(self, change: AlarmChange) -> AlarmChange:
        row, recovered_s = KINDS[change.kind], self._recovered_s.get(change.kind)
        relapsed = recovered_s is not None and change.start_s - recovered_s <= _RELAPSE_WITHIN_S
        clear_after_s = max(row.clear_after_s, row.relapse_clear_after_s if relapsed else 0)
        self._lasting[change.kind] = _Condition(change, clear_after_s)
        return change

    def _end(self, kind: AlarmKind, now_s: float, reason: ClearReason) -> AlarmChange:
        began, self._recovered_s[kind] = self._lasting.pop(kind).began, now_s
        return replace(began, end_s=max(now_s, began.start_s), reason=reason)
