"""The `MonitorView` of one pipeline."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Sequence

from drivers.errors import InputError, PatchwatchError
from monitor.live.pipeline import Pipeline
from monitor.model.alarm_record import AlarmRecord
from monitor.model.sessions import SessionRecord, Trace
from monitor.model.status import DeviceStatus, Health
from monitor.model.wearers import WearerChange, WearerUpdate
from monitor.store.archive import StoreError
from monitor.store.chunks import join
from monitor.store.history import History

_STORE_ASKED_EVERY_S = 0.5


def statuses(pipeline: Pipeline) -> list[DeviceStatus]:
    now_s, behind_s = pipeline.clock.steady(), pipeline.clock.behind()
    return [watch.status(now_s, behind_s) for watch in pipeline.roster.watches.values()]


def live_trace(pipeline: Pipeline, device: str, after_s: float | None, longest_s: float) -> Trace | None:
    watch = pipeline.roster.watches[device]
    session, ring, live = watch.present_session, watch.ring, watch.live.analysis
    if session is None or not session.opening.channels:
        return None
    opening, analysis = session.opening, session.analysis
    # Late samples are not drawn: the trace stops where the live ones did.
    end_s = max(ring.live_end_s, ring.first_s, opening.watch_from_s) - opening.watch_from_s
    earliest_s = end_s - longest_s
    start_s = max(earliest_s, ring.first_s - opening.watch_from_s, after_s or 0.0, 0.0)
    first, end = (
        opening.first_index + round(each * opening.rate_hz) for each in (min(start_s, end_s), end_s)
    )
    samples = join(ring.chunks_of(opening, first), opening.channels, first, end)
    # Beats and noise are found after their samples were sent, so they cover all of `longest_s`.
    decided = [beat for beat in analysis.beats if beat.time_s >= earliest_s] if analysis else []
    beats: list[tuple[float, bool | None]] = [(beat.time_s, beat.valid) for beat in decided]
    undecided_from_s = max(decided[-1].time_s + 0.1 if decided else 0.0, earliest_s)
    detected_s = [time_s + (live.zero_s - opening.watch_from_s) for time_s in live.detected_s] if live else []
    beats += [(time_s, None) for time_s in detected_s if time_s > undecided_from_s]
    windows = analysis.windows if analysis else ()
    return Trace(
        session.id,
        session.seconds_at(first),
        session.rate_hz,
        opening.unit,
        samples,
        channel=live.second.channel if live and live.second else 0,
        beats=tuple(beats),
        spans=tuple(span for each in windows for span in each.best.spans if span.end_s > earliest_s),
        beat_kinds={beat.time_s: beat.kind for beat in decided},
    )


class LocalView(History):
    def __init__(
        self, pipeline: Pipeline, health: Callable[[], Health], delete: Callable[[str], Awaitable[None]]
    ) -> None:
        super().__init__(pipeline.archive)
        self.health = health
        self._pipeline = pipeline
        self._delete = delete

    def devices(self) -> Sequence[DeviceStatus]:
        return statuses(self._pipeline)

    def device(self, name: str) -> DeviceStatus:
        clock = self._pipeline.clock
        return self._pipeline.roster.watches[name].status(clock.steady(), clock.behind())

    def own_devices(self) -> Sequence[DeviceStatus]:
        return self.devices()

    async def live_trace(self, device: str, after_s: float | None, longest_s: float) -> Trace | None:
        return live_trace(self._pipeline, device, after_s, longest_s)

    async def acknowledge(self, alarm_id: str) -> AlarmRecord:
        return self._pipeline.roster.acknowledge(alarm_id) or await self._archive.alarm(alarm_id)

    async def close_alarm(self, alarm_id: str) -> AlarmRecord:
        return self._pipeline.roster.close_alarm(alarm_id) or await self._archive.alarm(alarm_id)

    async def change_wearer(self, device: str, change: WearerChange) -> WearerUpdate:
        update = self._pipeline.roster.change_wearer(device, change)
        if change != WearerChange():
            await self._pipeline.durable()
        return update

    async def alarms(
        self, limit: int, before: str | None = None, device: str | None = None, session_id: str | None = None
    ) -> list[AlarmRecord]:
        """While the store cannot be read, the first page has those that are in view or not yet stored."""
        try:
            return await super().alarms(limit, before, device, session_id)
        except StoreError:
            if before is not None or session_id is not None:  # a report must not take a part for the whole
                raise
        in_view = (alarm for status in self.devices() for alarm in (*status.alarms, *status.cleared_unseen))
        known = {alarm.id: alarm for alarm in (*self._pipeline.writer.queue.waiting(AlarmRecord), *in_view)}
        wanted = (alarm for alarm in known.values() if device in (None, alarm.device))
        return sorted(wanted, key=lambda alarm: (not alarm.is_in_view, -alarm.raised_at_s))[:limit]

    async def end_session(self, session_id: str) -> SessionRecord:
        """Raises StoreError if its grade must wait for the store. It has ended all the same."""
        ending = asyncio.create_task(self._pipeline.end_session(session_id))
        try:
            while not (await asyncio.wait([ending], timeout=_STORE_ASKED_EVERY_S))[0]:
                with contextlib.suppress(KeyError):
                    await self._pipeline.writer.archive.session(session_id)
            await ending
        finally:
            ending.cancel()
        return await self.session(session_id)

    async def delete_session(self, session_id: str) -> None:
        pipeline, queue = self._pipeline, self._pipeline.writer.queue
        if session_id in pipeline.sessions.unfinished:
            raise InputError(f"session {session_id} is still open: end it first")
        pipeline.roster.forget(session_id)
        # On a full disk some of it still waits, and would be written as soon as deleting has made room.
        unwritten = queue.withdraw(session_id)
        try:
            await self._delete(session_id)
        except KeyError:
            if not any(isinstance(record, SessionRecord) for record in unwritten):
                raise
        except StoreError as error:
            for record in unwritten:
                queue.add(record)
            raise PatchwatchError(str(error)) from error  # an InputError would blame the request
