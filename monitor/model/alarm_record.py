"""An alarm as people are told of it, and as it is stored."""

from dataclasses import dataclass, field
from typing import Literal

from monitor.model.events import AlarmKind, ClearReason

TRIAL_ID_PREFIX = "test-"  # of the alarms that `doctor` makes up


@dataclass(frozen=True, slots=True)
class Recipient:
    """A destination that has taken an emergency's message, or that an alarm was escalated to."""

    destination: str
    told_at_s: float | None = None  # the Unix time at which it first took one


@dataclass(frozen=True, slots=True)
class Paging:
    """How far the search for someone who acknowledges an alarm has got."""

    resent: int = 0  # how often it was sent again for want of an answer
    sent_at_s: float | None = None  # the Unix time of the last such message, or reminder
    unanswered_s: float = 0.0  # how long it had been sounding by then
    recipients: tuple[Recipient, ...] = ()

    def has_recipient(self, destination: str) -> bool:
        return any(each.destination == destination for each in self.recipients)


@dataclass(frozen=True, slots=True)
class AlarmRecord:
    id: str
    device: str
    session_id: str | None  # None for a configured device that has never sent data
    kind: AlarmKind
    state: Literal["raised", "acknowledged", "cleared"]
    detail: str
    start_s: float  # signal time
    end_s: float | None
    raised_at_s: float  # Unix time, as are the next two
    acknowledged_at_s: float | None
    cleared_at_s: float | None
    late: bool = False  # found in data that came late
    reason: ClearReason | None = None  # why it cleared
    # It stays in view though its cause is over or, without an `end_s`, can no longer be watched.
    latched: bool = False
    repeat: int = 0  # how often it has been raised again after an acknowledgement
    severity: int = 0  # of its cause
    wearer: str = ""
    team: str = ""
    assigned_at_s: float = 0.0  # the `from_s` of the assignment whose wearer it is about
    # In watch time, where its cause began, and where that ended or was last seen.
    watch_from_s: float = 0.0
    watch_until_s: float = field(default=0.0, compare=False)
    paging: Paging = Paging()

    @property
    def is_in_view(self) -> bool:
        return self.state != "cleared" or self.latched

    @property
    def is_filed(self) -> bool:
        """Whether it was only recorded: nobody has been told of it."""
        return self.late and self.state == "cleared" and self.reason is None
