"""Plays a partition's messages into a pipeline, on the stream's own time.

The pipeline's clock stands at the time when the current message was stored, and follows the real time only
while nothing is waiting. A backlog therefore meets the same watchdogs and time-outs as it would have live,
and a worker that cannot read ends no session.

Reading never waits for the analysis. A watch whose session it leaves far behind analyses its newest samples
itself, and the session's history is analysed afterwards.
"""

import heapq
import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping

from drivers.protocols.sequencer import Sequencer
from drivers.transports.nats.ingest import Elections
from drivers.transports.nats.reader import Delivery, PartitionReader
from monitor.clock import Clock
from monitor.fleet.fence import Head, PartitionState
from monitor.live.pipeline import Pipeline
from monitor.live.watch import Watch

_TICK_S = 0.25
_COAST_S = 0.5  # the clock runs on this far past the last moment when nothing was waiting
_BACKLOG_S, _TREND_S = 2.0, 10.0
# A departed device's position is kept for a while, as its repeats show by it.
_REMEMBER_S, _MOST_REMEMBERED = 86400.0, 1000
_SKEW_S = 10.0  # between the servers' clocks


class StreamClock:
    def __init__(self, reader: PartitionReader, start_s: float) -> None:
        self._reader = reader
        self._reached_s = start_s
        self._coasts_to_s = start_s
        self.clock = Clock(self.now_s, self.now_s, lambda: self.lag_s)

    def now_s(self) -> float:
        self._reached_s = max(self._reached_s, min(self._reader.server_time_s(), self._coasts_to_s))
        return self._reached_s

    @property
    def lag_s(self) -> float:
        """0 for a partition that has never been read."""
        return max(self._reader.server_time_s() - now_s, 0.0) if (now_s := self.now_s()) else 0.0

    def advance(self, time_s: float, *, coast: bool = False) -> None:
        self._reached_s = max(self._reached_s, time_s)
        if coast:
            self._coasts_to_s = time_s + _COAST_S


class Feeder:
    def __init__(
        self, pipeline: Pipeline, clock: StreamClock, state: PartitionState, elections: Elections
    ) -> None:
        self.overloaded = self.listening = self.may_shed = False
        self.stored_at_s = 0.0  # of the message being played
        self._pipeline = pipeline
        self._clock = clock
        self._elections = elections
        self._sequencer = Sequencer(pipeline)
        self._stored = state.devices
        self._heard = {name: (head.heard_at_s, head.sequence) for name, head in state.devices.items()}
        self._unread = {sequence: name for name, head in state.devices.items() for sequence in head.held}
        self._sequence = 0
        self._ticked_s = 0.0
        self._trend = (time.monotonic(), 0.0)
        self._catching_up_until_s = 0.0

    async def resume(self) -> None:
        """With its checkpoint at hand, a session that is not far behind can serve its watch at once."""
        sessions = self._pipeline.sessions.unfinished.values()
        await self._pipeline.until(lambda: all(session.analysis for session in sessions))

    @property
    def is_analysed(self) -> bool:
        """Whether every stream's analysis has reached the newest of what has been fed."""
        return not any(map(_is_behind, self._pipeline.roster.watches.values()))

    async def feed(self, deliveries: Iterable[Delivery], drained_at_s: float | None) -> None:
        for delivery in deliveries:
            await self._play(delivery)
        if drained_at_s:
            self._clock.advance(drained_at_s, coast=True)
            await self._tick()

    async def _play(self, delivery: Delivery) -> None:
        name, sequence = delivery.device, delivery.sequence
        self._sequence = sequence
        head = self._stored.get(name)
        # By time as well, as the sequences start again if an operator has made the stream anew.
        is_old = head and sequence <= head.sequence and delivery.stored_at_s <= head.heard_at_s + _SKEW_S
        if is_old and self._unread.pop(sequence, None) is None:
            return
        self._clock.advance(delivery.stored_at_s)
        await self._tick()
        self.stored_at_s = delivery.stored_at_s
        self._sequencer.receive(name, delivery.payload, self._clock.now_s(), (name, sequence))
        if not is_old and (name in self._heard or self._pipeline.position(name)):
            self._heard[name] = (delivery.stored_at_s, sequence)

    async def _tick(self) -> None:
        if (now_s := self._clock.now_s()) - self._ticked_s >= _TICK_S:
            self._ticked_s = now_s
            if not (self._sequencer.waiting() and await self._elections.repeats_are_due(now_s)):
                self._sequencer.expire(now_s)
            self._pipeline.tick(listening=self.listening)
            self._judge_load()

    def progress(self, also: Collection[str]) -> tuple[Mapping[str, Head], int]:
        """Each device's head, and the sequence up to which all is covered once they are stored."""
        held: dict[str, list[int]] = defaultdict(list)
        unread = [(name, sequence) for sequence, name in self._unread.items() if sequence > self._sequence]
        for name, sequence in [*self._sequencer.waiting(), *unread]:
            held[name].append(sequence)
        now_s, devices = self._clock.now_s(), self._pipeline.roster.watches
        recent = [name for name, (at_s, _) in self._heard.items() if now_s - at_s < _REMEMBER_S]
        kept = {*devices, *also, *held, *heapq.nlargest(_MOST_REMEMBERED, recent, self._heard.__getitem__)}
        self._heard = {name: self._heard.get(name, (now_s, self._sequence)) for name in kept}
        heads = {}
        for name, (heard_at_s, sequence) in self._heard.items():
            device = devices.get(name)
            heads[name] = Head(
                sequence=sequence,
                held=tuple(held.get(name, ())),
                heard_at_s=heard_at_s,
                on_time=bool(device and device.session and device.is_on_time(now_s)),
                position=self._pipeline.position(name),
                end=self._pipeline.sessions.ends.get(name),
            )
        return heads, min([self._sequence, *(min(sequences) - 1 for sequences in held.values())])

    def _judge_load(self) -> None:
        """Windows are shed as on one machine, except for a backlog in the stream that is shrinking."""
        now_s, lag_s = time.monotonic(), self._clock.lag_s
        since_s, earlier_lag_s = self._trend
        if lag_s < _BACKLOG_S:
            self.overloaded, self._trend = False, (now_s, lag_s)
        else:
            self._catching_up_until_s = now_s + _TREND_S
            if now_s - since_s >= _TREND_S:
                self.overloaded |= lag_s >= earlier_lag_s >= _BACKLOG_S
                self._trend = (now_s, lag_s)
        self.may_shed = self.overloaded or now_s > self._catching_up_until_s


def _is_behind(watch: Watch) -> bool:
    if watch.session is None or not watch.ring.paced:
        return False
    analysis = watch.live.analysis
    return analysis is None or watch.ring.end_s - analysis.position_s > _BACKLOG_S
