"""What the HTTP server and the metrics may ask of a running monitor, alone or in a fleet."""

from collections.abc import Sequence
from typing import Protocol

from monitor.model.alarm_record import AlarmRecord
from monitor.model.sessions import SessionRecord, Trace, TrendPoint
from monitor.model.status import DeviceStatus, Health
from monitor.model.wall_clock import WallClock
from monitor.model.wearers import WearerChange, WearerUpdate
from monitor.result import Result


class MonitorView(Protocol):
    """Plain methods answer from memory on the event loop. Async ones may read a store.

    An unknown device, session or alarm raises KeyError.
    """

    def health(self) -> Health: ...

    def devices(self) -> Sequence[DeviceStatus]:
        """Every device to show: in a fleet, those of all workers."""

    def device(self, name: str) -> DeviceStatus: ...

    def own_devices(self) -> Sequence[DeviceStatus]:
        """The devices whose metrics this process exports."""

    async def live_trace(self, device: str, after_s: float | None, longest_s: float) -> Trace | None:
        """The newest samples past signal time `after_s`. None without a waveform or a session."""

    async def sessions(
        self, limit: int, before: str | None = None, device: str | None = None
    ) -> list[SessionRecord]:
        """Newest first, starting after the session `before`."""

    async def session(self, session_id: str) -> SessionRecord: ...

    async def result(self, session_id: str) -> Result:
        """The result so far; artefacts and grade come when the session has ended."""

    async def wall_clock(self, session_id: str) -> WallClock: ...

    async def stored_trace(self, session_id: str, start_s: float, end_s: float) -> Trace: ...

    async def trend(self, session_id: str, most_points: int) -> list[TrendPoint]: ...

    async def alarms(
        self, limit: int, before: str | None = None, device: str | None = None, session_id: str | None = None
    ) -> list[AlarmRecord]:
        """Newest first, starting after the alarm `before`."""

    async def alarm_strip(self, alarm_id: str) -> Trace | None: ...

    async def acknowledge(self, alarm_id: str) -> AlarmRecord: ...

    async def close_alarm(self, alarm_id: str) -> AlarmRecord:
        """End an emergency that can no longer be watched. Raises ConflictError for one that still is."""

    async def change_wearer(self, device: str, change: WearerChange) -> WearerUpdate:
        """Also for a device that has not been seen. Raises ChangeRefusedError."""

    async def end_session(self, session_id: str) -> SessionRecord:
        """Return once the session is graded and stored."""

    async def delete_session(self, session_id: str) -> None:
        """Raises InputError while the session is open."""
