"""An alarm in words, for a person's phone or chat."""

import time
from dataclasses import dataclass
from typing import Literal

from monitor.alarms.kinds import KINDS
from monitor.alarms.life_cycle import is_open
from monitor.model.alarm_record import AlarmRecord
from monitor.notify.message import is_trial, who

Level = Literal["emergency", "warning", "attention", "information"]

# A bare "cleared" would be read as good news.
_ENDINGS = {
    "recovered": "ended",
    "superseded": "gave way to another alarm",
    "acknowledged": "closed by an acknowledgement",
    "closed": "closed by a person",
    "removed": "no longer watched",
    "break": "no longer watched, for a break",
}


@dataclass(frozen=True, slots=True)
class Notice:
    title: str
    body: str
    level: Level
    awaits_answer: bool


def notice_of(record: AlarmRecord) -> Notice:
    is_raised = record.state == "raised"
    if is_trial(record):
        return Notice(
            f"TEST {record.state}", record.detail, "emergency" if is_raised else "information", is_raised
        )
    kind = KINDS[record.kind]
    awaits_answer = is_raised or (record.state == "cleared" and record.latched)
    # A message can be hours on its way, so it says when, and not how long ago.
    raised_at = time.strftime("%H:%M:%S %Z", time.localtime(record.raised_at_s))
    sentences = [
        record.detail.rstrip("."),
        f"Raised at {raised_at}" + ", from data that came late" * record.late,
    ]
    if record.state != "cleared" and record.latched:
        is_unwatched = is_open(record)
        sentences.append("The monitor cannot tell whether it lasts" if is_unwatched else "It has ended since")
    if awaits_answer and (record.paging.resent or record.paging.recipients or not is_raised):
        sentences.append("It is still unacknowledged")
    return Notice(
        title=f"{who(record)}: {kind.label}{_what_happened(record)}",
        body=" ".join(f"{each[0].upper()}{each[1:]}." for each in sentences if each),
        level=_level(record),
        awaits_answer=awaits_answer,
    )


def _what_happened(record: AlarmRecord) -> str:
    if record.state == "cleared":
        return f" {_ENDINGS[record.reason or 'recovered']}"
    return " acknowledged" if record.state == "acknowledged" else ""


def _level(record: AlarmRecord) -> Level:
    kind = KINDS[record.kind]
    if record.state != "raised":
        ended_unseen = record.state == "cleared" and record.latched
        return "warning" if ended_unseen and kind.is_emergency else "information"
    if kind.is_emergency:
        return "emergency"
    may_hide_an_arrest = kind.category == "technical" and record.severity > 0
    return "warning" if kind.must_be_seen or may_hide_an_arrest else "attention"
