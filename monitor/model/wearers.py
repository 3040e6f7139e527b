"""Who wears a device, and what people have said about them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

LimitValues = Mapping[str, bool | int | float | str | None]  # by the keys of the configuration's `alarms`
EntryKind = Literal["wearer", "limits", "break", "standing", "note"]


@dataclass(frozen=True, slots=True)
class Wearer:
    """A person. They outlast their devices and sessions. The name and team are a user's text."""

    name: str = ""
    team: str = ""
    limits: LimitValues = field(default_factory=dict)  # their own, which win over the configuration's
    break_until_s: float | None = None  # Unix time; a break that is over may still stand here
    id: str = field(default="", compare=False)  # empty until someone has said something of them
    age: int | None = None
    changed_at_s: float = field(default=0.0, compare=False)  # Unix time

    def is_on_break(self, now_s: float) -> bool:
        return self.break_until_s is not None and now_s < self.break_until_s


NOBODY = Wearer()


@dataclass(frozen=True, slots=True)
class Assignment:
    """One person's time with one device. What was sampled in that time is theirs, whenever it arrives.

    `device` and `from_s` identify it. A device that was never handed over has one that began at 0.
    """

    device: str
    wearer: Wearer = NOBODY  # with the name and limits that they have, or last had, on this device
    from_s: float = 0.0  # Unix time, as is the next
    until_s: float | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class WearerChange:
    """What someone asks for. None leaves a thing as it is, so an empty change only reads."""

    hand_over: bool = False  # to another person: the session ends, and only the team carries over
    release: bool = False  # a hand-over to nobody, which also takes the device off duty
    name: str | None = None
    team: str | None = None
    limits: LimitValues | None = None  # replace all of their own
    break_s: float | None = None  # from now; 0 ends a break
    standing: bool = False  # they are upright now
    note: str | None = None
    wearer_id: str | None = None  # whom the person who asks takes the wearer to be
    known: Wearer | None = None  # the person of that `name`, if another part of a fleet knows them


@dataclass(frozen=True, slots=True)
class TimelineEntry:
    """One change or note in a session's record."""

    kind: EntryKind
    time_s: float  # signal time: the end of the samples that had arrived
    at_s: float  # Unix time
    text: str  # the note, or the change in plain words
    wearer: Wearer  # from then on
    limits: LimitValues | None = None  # with the kind `limits`: all that are in force from then on


def latest_wearer(timeline: Sequence[TimelineEntry]) -> Wearer:
    return timeline[-1].wearer if timeline else NOBODY


@dataclass(frozen=True, slots=True)
class WearerUpdate:
    """What a change came to."""

    wearer: Wearer
    limits: LimitValues  # all that are in force
    entries: tuple[TimelineEntry, ...] = ()  # for the open session's timeline


class ChangeRefusedError(Exception):
    """A change that cannot be made. The message names the cause and the cure. Nothing was changed."""


class ConflictError(ChangeRefusedError):
    """A change that was asked for under other circumstances than those that now hold."""
