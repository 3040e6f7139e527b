"""What a change does to a wearer, and what it leaves in their session's record."""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import replace

from monitor.analysis.settings import AlarmLimits
from monitor.model.teams import is_team_asked
from monitor.model.wearers import (
    NOBODY,
    ChangeRefusedError,
    EntryKind,
    LimitValues,
    TimelineEntry,
    Wearer,
    WearerChange,
    WearerUpdate,
)
from monitor.wearers.limits import checked_limits, limits_in_force

LONGEST_NAME = 60
LONGEST_NOTE = 300
LONGEST_BREAK_S = 4 * 3600.0
MOST_ENTRIES = 500

# Line breaks and controls would forge lines in a log or a message. Lone surrogates cannot be stored.
_NOT_TEXT = {"Cc", "Cs", "Zl", "Zp"}
# These would reverse the words that follow a name.
_DIRECTION_CONTROLS = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}


def apply_change(
    wearer: Wearer,
    change: WearerChange,
    configured: AlarmLimits,
    *,
    now_s: float,
    time_s: float | None,
    timeline: Sequence[TimelineEntry] = (),
) -> WearerUpdate:
    """`time_s` is the signal time of the open session, whose `timeline` it is; None without one.

    After a hand-over there is none: the next session opens with `opening_entries`.
    """
    if time_s is None and (change.standing or change.note is not None):
        raise ChangeRefusedError("the device has no open session: try again once it is sending")
    limits = limits_in_force(configured, wearer)
    entries: list[TimelineEntry] = []

    def record(kind: EntryKind, text: str, in_force: LimitValues | None = None) -> None:
        if time_s is not None:
            entries.append(TimelineEntry(kind, time_s, now_s, text, wearer, in_force))

    name = wearer.name if change.name is None else _text("name", change.name, LONGEST_NAME)
    team = wearer.team if change.team is None else _text("team", change.team, LONGEST_NAME)
    if (name, team) != (wearer.name, wearer.team):
        wearer = replace(wearer, name=name, team=team)
        record("wearer", _who(wearer))
    if change.limits is not None:
        before, limits = limits, checked_limits(configured, change.limits)
        if change.limits != wearer.limits:
            wearer = replace(wearer, limits=dict(change.limits))
            record("limits", _difference(before, limits), limits.model_dump())
    if change.break_s:
        if not 0 < change.break_s <= LONGEST_BREAK_S:
            raise ChangeRefusedError(f"a break lasts up to {LONGEST_BREAK_S:g} s, and can be renewed")
        wearer = replace(wearer, break_until_s=now_s + change.break_s)
        record("break", _break_of(change.break_s))
    elif change.break_s == 0 and wearer.is_on_break(now_s):
        wearer = replace(wearer, break_until_s=None)
        record("break", "Back from break")
    if change.standing:
        record("standing", "Standing now")
    if change.note is not None:
        if not (note := _text("note", change.note, LONGEST_NOTE)):
            raise ChangeRefusedError("the note is empty")
        record("note", note)
    if entries and len(timeline) + len(entries) > MOST_ENTRIES:
        raise ChangeRefusedError(
            f"a session holds {MOST_ENTRIES} changes and notes: end it, to begin another"
        )
    return WearerUpdate(wearer, limits.model_dump(), tuple(entries))


def opening_entries(wearer: Wearer, configured: AlarmLimits, now_s: float) -> tuple[TimelineEntry, ...]:
    """A new session's timeline: what was said of its wearer before it began."""
    entries = []
    if wearer.name or wearer.team:
        entries.append(TimelineEntry("wearer", 0.0, now_s, _who(wearer), wearer))
    if wearer.limits:
        limits = limits_in_force(configured, wearer)
        text = _difference(configured, limits)
        entries.append(TimelineEntry("limits", 0.0, now_s, text, wearer, limits.model_dump()))
    if wearer.break_until_s is not None and wearer.is_on_break(now_s):
        entries.append(TimelineEntry("break", 0.0, now_s, _break_of(wearer.break_until_s - now_s), wearer))
    return tuple(entries)


def find_wearer(wearers: Iterable[Wearer], name: str, team: str) -> Wearer | None:
    """The person whom a name means, as last changed. The same name in another team is another person."""
    name, team = unicodedata.normalize("NFC", name).strip().casefold(), team.strip()
    named = (each for each in wearers if name and each.name.casefold() == name)
    found = [each for each in named if not (team and each.team) or is_team_asked(each.team, team)]
    return max(reversed(found), key=lambda each: each.changed_at_s, default=None)


def is_worth_keeping(wearer: Wearer, now_s: float) -> bool:
    return wearer.is_on_break(now_s) or replace(wearer, break_until_s=None) != NOBODY


def _text(what: str, text: str, longest: int) -> str:
    text = unicodedata.normalize("NFC", text).strip()
    if len(text) > longest:
        raise ChangeRefusedError(f"the {what} has {len(text)} characters; shorten it to {longest}")
    for character in text:
        if (
            unicodedata.category(character) in _NOT_TEXT
            or unicodedata.bidirectional(character) in _DIRECTION_CONTROLS
        ):
            raise ChangeRefusedError(f"the {what} must be one line of text: remove U+{ord(character):04X}")
    return text


def _who(wearer: Wearer) -> str:
    name = f"Worn by {wearer.name}" if wearer.name else "No name"
    return f"{name}, team {wearer.team}" if wearer.team else name


def _break_of(length_s: float) -> str:
    return f"On break for {length_s:.0f} s" if length_s < 60 else f"On break for {length_s / 60:.0f} min"


def _difference(before: AlarmLimits, after: AlarmLimits) -> str:
    def shown(value: object) -> str:
        if value is None or isinstance(value, bool):
            return "on" if value else "off"
        return f"{value:g}" if isinstance(value, float) else str(value)

    old = before.model_dump()
    changed = [f"{key} {shown(old[key])} → {shown(new)}" for key, new in after if new != old[key]]
    return "Limits: " + (", ".join(changed) or "as before")
