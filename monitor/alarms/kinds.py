"""Every kind of alarm, in one table. A new kind is one row here and one rule in the analysis."""

from dataclasses import dataclass
from typing import Literal

from monitor.model.events import AlarmKind

Urgency = Literal["emergency", "warning", "technical", "advice"]
Category = Literal["rhythm", "motion", "technical"]


@dataclass(frozen=True, slots=True)
class Kind:
    code: int  # as stored: never change or reuse one
    label: str
    urgency: Urgency
    category: Category
    clear_after_s: int  # of being found absent
    relapse_clear_after_s: int = 0  # instead, if it came back soon after it last cleared
    muted_on_break: bool = False
    reminds: bool = False  # it sounds again if it lasts after an acknowledgement

    @property
    def is_emergency(self) -> bool:
        return self.urgency == "emergency"

    @property
    def must_be_seen(self) -> bool:
        """Whether it stays in view until someone has acknowledged it."""
        return self.urgency in ("emergency", "warning")


# Most urgent first.
KINDS: dict[AlarmKind, Kind] = {
    "asystole": Kind(0, "Asystole", "emergency", "rhythm", 3, reminds=True),
    "ventricular_rhythm": Kind(1, "Ventricular rhythm", "emergency", "rhythm", 5, reminds=True),
    "fall": Kind(10, "Fall", "emergency", "motion", 1, reminds=True),
    "bradycardia": Kind(2, "Bradycardia", "warning", "rhythm", 5, relapse_clear_after_s=60),
    "tachycardia": Kind(3, "Tachycardia", "warning", "rhythm", 5, relapse_clear_after_s=60),
    "ventricular_run": Kind(8, "Ventricular run", "warning", "rhythm", 10, relapse_clear_after_s=60),
    "motionless": Kind(11, "Not moving", "warning", "motion", 1, muted_on_break=True),
    "device_fault": Kind(12, "Device fault", "technical", "technical", 10, muted_on_break=True),
    "lead_off": Kind(4, "Patch loose", "technical", "technical", 2, muted_on_break=True),
    "no_data": Kind(5, "No data", "technical", "technical", 1, muted_on_break=True),
    "poor_signal": Kind(
        6,
        "Poor signal",
        "technical",
        "technical",
        4,
        relapse_clear_after_s=60,
        muted_on_break=True,
        reminds=True,
    ),
    "low_battery": Kind(7, "Low battery", "technical", "technical", 10, muted_on_break=True),
    "atrial_fibrillation": Kind(9, "Atrial fibrillation", "advice", "rhythm", 1),
}

ALARM_KINDS = tuple(KINDS)
# Each of these tells people why a wearer has no heart rate.
NO_RATE_ALARMS: frozenset[AlarmKind] = frozenset(
    {"asystole", "ventricular_rhythm", "device_fault", "lead_off", "no_data", "poor_signal"}
)
RHYTHM_ALARMS = tuple(name for name, kind in KINDS.items() if kind.category == "rhythm")
WEARER_ALARMS = tuple(name for name, kind in KINDS.items() if kind.category != "technical")
