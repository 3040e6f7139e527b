"""What can be read from a store. SQLite serves one machine, JetStream a fleet."""

from typing import Protocol

from drivers.errors import InputError
from monitor.model.alarm_record import AlarmRecord
from monitor.model.sessions import SessionRecord
from monitor.store.records import Checkpoint, EventBlock, SampleBlock


class StoreError(InputError):
    """The store cannot be read or written just now."""


class NoRoomError(StoreError):
    """The disk takes no more."""


class DamagedError(StoreError):
    """A part of the store cannot be read, and trying again will not help."""


class Archive(Protocol):
    """Any method may raise StoreError. An unknown session or alarm raises KeyError."""

    async def session(self, session_id: str) -> SessionRecord: ...

    async def sessions(self, limit: int, before: str | None, device: str | None) -> list[SessionRecord]:
        """Newest first, starting after the session `before`."""

    async def sample_blocks(
        self, session_id: str, first_index: int, end_index: int, limit: int
    ) -> list[SampleBlock]:
        """The first `limit` blocks that reach into the range, in order."""

    async def event_blocks(
        self, session_id: str, first_number: int, start_s: float, end_s: float, limit: int
    ) -> list[EventBlock]:
        """The first `limit` blocks from `first_number` on that touch the range (which may be infinite)."""

    async def checkpoint(self, session_id: str) -> Checkpoint | None: ...

    async def grading(self, session_id: str) -> bytes | None: ...

    async def alarm(self, alarm_id: str) -> AlarmRecord: ...

    async def alarms(
        self, limit: int, before: str | None, device: str | None, session_id: str | None
    ) -> list[AlarmRecord]:
        """Newest first, starting after the alarm `before`."""
