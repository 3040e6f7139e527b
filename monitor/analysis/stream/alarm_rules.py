"""All of a device's alarms: the technical rules, and the rhythm rules' findings, each second."""

from monitor.alarms.conditions import Conditions
from monitor.analysis.motion.alarm_rules import add_motion
from monitor.analysis.motion.tracker import Motion
from monitor.analysis.rhythm.rules import RhythmFindings
from monitor.analysis.settings import AlarmLimits
from monitor.model.events import AlarmChange, AlarmKind, NoiseKind

_EXPLAINING: tuple[AlarmKind, ...] = ("no_data", "lead_off", "asystole", "ventricular_rhythm")
_LEAD_OFF_S = 2
_HELD_BACK_S = 2
_LONG_UNREAD_S = 30  # an arrest can begin under noise that was harmless at first
_BATTERY_HYSTERESIS_PCT = 5
# A rate alarm that nothing has confirmed for this long gives way to the technical alarm beside it.
_RATE_UNCONFIRMED_S = 30

# The first cause that was found gives the advice.
_ADVICE: dict[NoiseKind, str] = {
    "gap": "Data is being lost: move the patch closer to its receiver",
    "flat": "The signal drops out: press the patch back on",
    "saturation": "The signal is out of range: press the electrodes on, or replace them",
    "motion": "Movement: hold still for a moment, and secure the patch and its cable",
    "powerline": "Mains hum: check the electrodes' contact, and move away from power cables",
    "muscle": "Muscle noise: relax the arms and chest, or move the patch off the muscle",
    "baseline_wander": "The baseline wanders: dry the skin and press the electrodes on",
}
_NO_CAUSE_ADVICE = "No heartbeat can be read: check the wearer, then the patch"
_HELD_BACK_NOTE = "Check the wearer: a rhythm alarm may be hidden. "
_LONG_UNREAD_NOTE = "Check the wearer: no heartbeat has been read for half a minute or more. "
_LEAD_OFF_ADVICE = "No contact with the skin: press the patch back on, or replace it"
_FLAT_LINE_ADVICE = "The line is flat: check the wearer first, then the patch's contact with the skin"
_KNOCK_ADVICE = "No heartbeat since a knock to the patch: check the wearer now"
_NO_DATA_ADVICE = "Nothing is arriving: check the patch's battery and its distance from the receiver"


class Alarms:
    __slots__ = ("_conditions", "_held_back_s", "_lost_s", "_off_s", "_rateless_s", "_unread_s", "limits")

    def __init__(self, limits: AlarmLimits) -> None:
        self.limits = limits  # they can change in mid-session, so every rule reads them from here
        self._conditions = Conditions()
        self._lost_s = self._off_s = self._rateless_s = self._unread_s = self._held_back_s = 0

    def raise_found(self, now_s: float, rhythm: RhythmFindings) -> list[AlarmChange]:
        present = {kind: True for kind, found in rhythm.present.items() if found}
        return self._conditions.update(now_s, present, rhythm.details)

    def stall(self, now_s: float) -> list[AlarmChange]:
        raised_s = now_s + self.limits.no_data_s
        return self._conditions.update(raised_s, {"no_data": True}, {"no_data": _NO_DATA_ADVICE})

    def update(
        self,
        now_s: float,
        rhythm: RhythmFindings,
        *,
        has_rate: bool,
        lost: bool,
        off: bool,
        only_flat: bool = False,
        battery_pct: float | None,
        motion: Motion,
        causes: frozenset[NoiseKind] = frozenset(),
    ) -> list[AlarmChange]:
        """`only_flat`: nothing but a constant value says that the patch is `off`."""
        limits, present, details = self.limits, rhythm.present.copy(), rhythm.details.copy()
        self._lost_s = self._lost_s + 1 if lost else 0
        self._off_s = self._off_s + 1 if off else self._off_s if lost else 0
        present["no_data"] = True if self._lost_s >= limits.no_data_s else None if lost else False
        present["lead_off"] = True if self._off_s >= _LEAD_OFF_S else None if lost or off else False
        details["no_data"], details["lead_off"] = (
            _NO_DATA_ADVICE,
            _FLAT_LINE_ADVICE if only_flat else _LEAD_OFF_ADVICE,
        )

        # Whatever keeps the rate from being read, some alarm says so.
        explained = any(map(present.get, _EXPLAINING))
        self._rateless_s = 0 if has_rate else self._rateless_s + 1
        self._unread_s = 0 if has_rate or explained else self._unread_s + 1
        # A rate alarm that is sounding already is not held back.
        held_back = rhythm.held_back or (
            rhythm.untrusted is not None and rhythm.untrusted not in self._conditions
        )
        self._held_back_s = self._held_back_s + 1 if held_back and not (lost or off) else 0
        severities: dict[AlarmKind, int] = {}
        if explained:
            present["poor_signal"] = False
        elif rhythm.silent_since_knock:
            present["poor_signal"], details["poor_signal"], severities["poor_signal"] = True, _KNOCK_ADVICE, 2
        elif self._unread_s >= limits.poor_signal_s or self._held_back_s >= _HELD_BACK_S:
            present["poor_signal"] = True
            advice = next((text for kind, text in _ADVICE.items() if kind in causes), _NO_CAUSE_ADVICE)
            too_long = self._unread_s >= max(_LONG_UNREAD_S, 2 * limits.poor_signal_s)
            note = _LONG_UNREAD_NOTE if too_long else _HELD_BACK_NOTE if held_back else ""
            details["poor_signal"] = (note if causes else "") + advice
            severities["poor_signal"] = int(self._held_back_s >= _HELD_BACK_S or too_long or not causes)
        else:
            present["poor_signal"] = False if has_rate and not held_back else None
        if self._rateless_s > _RATE_UNCONFIRMED_S:
            present["bradycardia"] = present["tachycardia"] = False

        if battery_pct is not None and battery_pct <= limits.low_battery_pct:
            present["low_battery"] = True
            details["low_battery"] = f"Battery at {battery_pct:.0f} %: charge or replace the patch"
        elif battery_pct is not None and battery_pct >= limits.low_battery_pct + _BATTERY_HYSTERESIS_PCT:
            present["low_battery"] = False

        add_motion(motion, limits.motionless_s, present, details, severities)
        return self._conditions.update(now_s, present, details, severities)
