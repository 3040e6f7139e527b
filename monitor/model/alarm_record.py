"""An alarm as people are told of it, and as it is stored."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from monitor.model.events import AlarmKind, ClearReason


class Stretch(NamedTuple):
    """Of one session, in its signal time."""

    session_id: str | None
    start_s: float
    end_s: float | None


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
    # Its cause is over, or can no longer be watched, and it stays in view until it is acknowledged.
    latched: bool = False
    repeat: int = 0  # how often it has been raised again after an acknowledgement
    severity: int = 0  # of its cause
    wearer: str = ""
    team: str = ""
    carried: tuple[Stretch, ...] = ()  # where other sessions of the device have found the same
    assigned_at_s: float = 0.0  # the `from_s` of the assignment whose wearer it is about
    # In watch time, where its cause began, and where that ended or was last seen.
    watch_from_s: float = 0.0
    watch_until_s: float = 0.0

    def stretch_in(self, session_id: str) -> Stretch | None:
        own = Stretch(self.session_id, self.start_s, self.end_s)
        return next((each for each in (own, *self.carried) if each.session_id == session_id), None)

    @property
    def is_in_view(self) -> bool:
        return self.state != "cleared" or self.latched

    @property
    def is_filed(self) -> bool:
        """Whether it was only recorded: nobody has been told of it."""
        return self.late and self.state == "cleared" and self.reason is None
