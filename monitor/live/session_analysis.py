"""The analysis that gives one session its result: every sample, in order, from its first."""

import json
from dataclasses import asdict, replace

import numpy as np

from drivers.chunk import Chunk
from monitor.live.analysis import Analysis
from monitor.live.jobs import Job, Start
from monitor.live.shard import Shard
from monitor.model.events import AlarmChange
from monitor.model.sessions import SessionRecord
from monitor.model.wearers import TimelineEntry
from monitor.store.chunks import within
from monitor.store.records import Checkpoint


class SessionAnalysis(Analysis):
    """Its events are in the session's time, even if it began in mid-session after a failure."""

    def __init__(self, session: SessionRecord, shard: Shard, start: Start, index: int) -> None:
        super().__init__(shard, start, session.watch_from_s)
        self.index = index  # of the first sample not analysed
        self.has_joined = False  # those that follow the present
        self._session = session
        self._origin_s = start.origin_s

    def resume(self, checkpoint: Checkpoint) -> bool:
        """Before its first job. False if the checkpoint is damaged: the raw samples give the same result."""
        assert self._start is not None
        line, _, snapshot = checkpoint.data.partition(b"\n")
        try:
            state = json.loads(line)
            lasting = {alarm["kind"]: AlarmChange(**alarm) for alarm in state["alarms"]}
            self._origin_s = float(state["origin_s"])
        except (ValueError, TypeError, KeyError):
            return False
        self.index, self.lasting = checkpoint.index, lasting
        self.from_s, self.position_s = self.zero_s + self._origin_s, self._session.watch_time_at(self.index)
        self._start = replace(self._start, origin_s=self._origin_s, snapshot=snapshot)
        return True

    def checkpoint(self, snapshot: bytes) -> bytes:
        state = {"origin_s": self._origin_s, "alarms": [asdict(alarm) for alarm in self.lasting.values()]}
        return json.dumps(state, default=float).encode() + b"\n" + snapshot

    def job(self, chunks: list[Chunk], end_index: int, timeline: tuple[TimelineEntry, ...]) -> Job:
        """For all that `chunks` hold from its index up to `end_index`."""
        taken = list(within(chunks, self.index, end_index))
        # An analyzer's time runs from its first sample to its last, so a gap at either end is marked.
        is_first = self._start is not None and self._start.snapshot is None
        if is_first and end_index > self.index and not (taken and taken[0].index == self.index):
            taken.insert(0, self._lost_sample(self.index))
        if end_index > (taken[-1].end_index if taken else self.index):
            taken.append(self._lost_sample(end_index - 1))
        signal_s = (end_index - self.index) / self._session.rate_hz * max(self._session.channels, 1)
        return self._job(taken, end_index, signal_s, timeline)

    def seconds_until(self, index: int) -> int:
        """The core works in whole seconds, so samples that complete none bring nothing to light."""
        seconds_at, origin_s = self._session.seconds_at, self._origin_s - 1e-6
        return int(seconds_at(index) - origin_s) - int(seconds_at(self.index) - origin_s)

    def _lost_sample(self, index: int) -> Chunk:
        samples = np.full((self._session.channels, 1), np.nan)
        return Chunk(samples=samples, rate_hz=self._session.rate_hz, unit=self._session.unit, index=index)
