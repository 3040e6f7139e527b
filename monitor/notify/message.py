"""The alarm message: one JSON object for each change of an alarm, the same on every way out."""

import json
import secrets
from collections.abc import Callable
from dataclasses import replace
from typing import cast

from monitor.alarms.kinds import KINDS
from monitor.model.alarm_record import TRIAL_ID_PREFIX, AlarmRecord
from monitor.model.events import AlarmKind

_FIELDS = (
    "id",
    "device",
    "session_id",
    "kind",
    "state",
    "detail",
    "start_s",
    "end_s",
    "raised_at_s",
    "acknowledged_at_s",
    "cleared_at_s",
    "reason",
    "late",
    "repeat",
)
_TEST = cast(AlarmKind, "test")  # no real kind, so that no receiver can take it for one

Link = Callable[[AlarmRecord], str]  # makes the address at which a POST acknowledges that alarm


def alarm_message(record: AlarmRecord) -> bytes:
    message = {
        "v": 1,
        **{name: getattr(record, name) for name in _FIELDS},
        "wearer": record.wearer or None,
        "team": record.team or None,
        "category": "technical" if is_trial(record) else KINDS[record.kind].category,
        "text": _text(record),
        "test": is_trial(record),
    }
    return json.dumps(message, allow_nan=False).encode()


def message_key(record: AlarmRecord) -> str:
    """Equal for a message and its retries, so that a receiver can drop those and keep a reminder."""
    return f"{record.id}:{record.state}" + (f":{record.repeat}" if record.repeat else "")


def trial_alarm(now_s: float) -> tuple[AlarmRecord, AlarmRecord]:
    """Raised and cleared, so that it leaves no incident open."""
    raised = AlarmRecord(
        id=TRIAL_ID_PREFIX + secrets.token_hex(6),
        device="patchwatch-test",
        session_id=None,
        kind=_TEST,
        state="raised",
        detail="This is only a test, sent by patchwatch doctor. Nobody needs help.",
        start_s=0.0,
        end_s=None,
        raised_at_s=now_s,
        acknowledged_at_s=None,
        cleared_at_s=None,
    )
    return raised, replace(raised, state="cleared", end_s=0.0, cleared_at_s=now_s, reason="recovered")


def is_trial(record: AlarmRecord) -> bool:
    return record.kind == _TEST


def who(record: AlarmRecord) -> str:
    known_as = ", ".join(filter(None, (record.team, record.device if record.wearer else "")))
    return (record.wearer or record.device) + (f" ({known_as})" if known_as else "")


def _text(record: AlarmRecord) -> str:
    if is_trial(record):
        return f"TEST {record.state}. {record.detail}"
    what = f"{who(record)}: {record.kind.replace('_', ' ')} {record.state}"
    if record.state == "cleared" and record.reason not in (None, "recovered"):
        return f"{what} ({record.reason})"  # a bare "cleared" would be read as good news
    if record.state != "raised":
        return what
    what += " again" * bool(record.repeat) + " (found late)" * record.late
    return f"{what}. {record.detail}" if record.detail else what
