"""The phases that one alarm goes through, as a table.

- An emergency ends on evidence (`recover`) or when a person says so (`close`). Losing sight of the wearer is
  not evidence, and acknowledging is not saying so.
- An alarm about the wearer stays in view until it has been acknowledged, even if its cause is over.
"""

from dataclasses import replace
from typing import Literal, NamedTuple

from monitor.alarms.kinds import KINDS
from monitor.model.alarm_record import AlarmRecord
from monitor.model.events import ClearReason

Phase = Literal[
    "sounding",
    "silenced",
    "unwatched",  # it sounds, and nobody can tell whether its cause lasts
    "unwatched_silenced",
    "over",  # it sounds, though its cause has ended: it was found too late for anyone to have seen it
    "unseen",  # cleared, and not yet acknowledged
    "closed",
]
Trigger = Literal["acknowledge", "remind", "recover", "lose_sight", "regain_sight", "close", "remove"]

# The record's state, and whether it is latched.
_FIELDS: dict[Phase, tuple[Literal["raised", "acknowledged", "cleared"], bool]] = {
    "sounding": ("raised", False),
    "silenced": ("acknowledged", False),
    "unwatched_silenced": ("acknowledged", True),
    "over": ("raised", True),
    "unwatched": ("raised", True),
    "unseen": ("cleared", True),
    "closed": ("cleared", False),
}
_PHASES = {fields: phase for phase, fields in _FIELDS.items()}


class _Next(NamedTuple):
    """The phase that follows, for each way in which an alarm is handled."""

    plain: Phase
    warning: Phase
    emergency: Phase
    late_emergency: Phase


def _always(phase: Phase) -> _Next:
    return _Next(phase, phase, phase, phase)


# A trigger without a row changes nothing, so repeating one is harmless.
_TRANSITIONS: dict[tuple[Phase, Trigger], _Next] = {
    ("sounding", "acknowledge"): _always("silenced"),
    ("sounding", "recover"): _Next("closed", "unseen", "unseen", "over"),
    ("sounding", "lose_sight"): _Next("closed", "unwatched", "unwatched", "unwatched"),
    ("silenced", "remind"): _always("sounding"),
    ("silenced", "recover"): _always("closed"),
    ("silenced", "lose_sight"): _Next("closed", "closed", "unwatched_silenced", "unwatched_silenced"),
    ("unwatched", "acknowledge"): _Next("closed", "closed", "unwatched_silenced", "unwatched_silenced"),
    ("unwatched", "recover"): _Next("closed", "unseen", "unseen", "over"),
    ("unwatched", "regain_sight"): _always("sounding"),
    ("unwatched_silenced", "remind"): _always("unwatched"),
    ("unwatched_silenced", "recover"): _always("closed"),
    # It may have been silenced long ago, and for another episode than the one that is now in sight.
    ("unwatched_silenced", "regain_sight"): _always("sounding"),
    ("over", "acknowledge"): _always("closed"),
    ("unseen", "acknowledge"): _always("closed"),
    **{(phase, "close"): _always("closed") for phase in _FIELDS if phase != "closed"},
    **{(phase, "remove"): _always("closed") for phase in _FIELDS if phase != "closed"},
}


class Update(NamedTuple):
    """A record to store."""

    record: AlarmRecord
    is_news: bool  # a message goes out


def is_open(record: AlarmRecord) -> bool:
    """Whether it is active, and not merely waiting to be acknowledged after its cause has ended."""
    return record.state != "cleared" and not (record.latched and record.end_s is not None)


def step(
    record: AlarmRecord,
    trigger: Trigger,
    now_s: float,
    reason: ClearReason | None = None,
    end_s: float | None = None,
) -> list[Update]:
    """The record after a trigger, last; nothing if that changes nothing. `end_s` is that of its cause."""
    phase = _PHASES[record.state, record.latched]
    phase = "over" if phase == "unwatched" and not is_open(record) else phase
    if (row := _TRANSITIONS.get((phase, trigger))) is None:
        return []
    kind, updates = KINDS[record.kind], []
    if kind.is_emergency:
        state, latched = _FIELDS[row.late_emergency if record.late else row.emergency]
    else:
        state, latched = _FIELDS[row.warning if kind.must_be_seen else row.plain]
    after = replace(record, state=state, latched=latched, end_s=record.end_s if end_s is None else end_s)
    if trigger == "acknowledge":
        after = replace(after, acknowledged_at_s=now_s)
        if (record.state, state) == ("raised", "cleared"):
            # Receivers know an acknowledgement as a message of its own.
            updates.append(Update(replace(record, state="acknowledged", acknowledged_at_s=now_s), True))
    elif (record.state, state) == ("acknowledged", "raised"):
        paging = replace(record.paging, sent_at_s=now_s, unanswered_s=0.0)
        after = replace(after, acknowledged_at_s=None, repeat=record.repeat + 1, paging=paging)
    if state == "cleared" and record.state != "cleared":
        after = replace(after, cleared_at_s=now_s, reason=reason or _usual_reason(trigger, kind.must_be_seen))
    return [*updates, Update(after, is_news=state != record.state)]


def _usual_reason(trigger: Trigger, must_be_seen: bool) -> ClearReason:
    if trigger == "acknowledge" or (trigger == "lose_sight" and must_be_seen):
        return "acknowledged"
    return "recovered" if trigger == "recover" else "closed" if trigger == "close" else "removed"
