"""The `MonitorView` of one pipeline."""

from collections.abc import Awaitable, Callable, Sequence

from drivers.errors import InputError
from monitor.live.pipeline import Pipeline
from monitor.model.alarm_record import AlarmRecord
from monitor.model.sessions import SessionRecord, Trace
from monitor.model.status import DeviceStatus, Health
from monitor.model.wearers import WearerChange, WearerUpdate
from monitor.store.archive import StoreError
from monitor.store.chunks import join
from monitor.store.history import History
from monitor.store.records import Grading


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

    async def end_session(self, session_id: str) -> SessionRecord:
        await self._pipeline.end_session(session_id)
        return await self.session(session_id)

    async def delete_session(self, session_id: str) -> None:
        pipeline = self._pipeline
        if session_id in pipeline.sessions.unfinished:
            raise InputError(f"session {session_id} is still open: end it first")
        await pipeline.durable()
        if any(pipeline.writer.queue.waiting(Grading, session_id)):
            raise StoreError(
                f"session {session_id} is not stored yet, as the disk is failing: try again later"
            )
        pipeline.roster.forget(session_id)
        await pipeline.durable()
        await self._delete(session_id)
