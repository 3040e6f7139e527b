"""An analysis of a watch's newest signal that runs on from one session into the next. It keeps to alarms."""

import math
from dataclasses import replace

import numpy as np

from drivers.chunk import Chunk
from monitor.live.analysis import Analysis
from monitor.live.continuity import scale_between
from monitor.live.jobs import Job, Start
from monitor.live.ring import Piece
from monitor.live.shard import Shard
from monitor.model.sessions import SessionRecord
from monitor.model.wearers import TimelineEntry


class SplicedAnalysis(Analysis):
    """It takes every piece in the rate and unit of one session, its `form`."""

    def __init__(self, form: SessionRecord, shard: Shard, start: Start, from_s: float) -> None:
        super().__init__(shard, start, from_s)
        self.form = form
        self._timeline: tuple[TimelineEntry, ...] = ()
        self._next_index = 0

    def note(self, entries: tuple[TimelineEntry, ...], session: SessionRecord) -> None:
        """Entries that have joined a session's timeline."""
        shift_s = session.watch_from_s - self.zero_s
        self._timeline += tuple(replace(entry, time_s=entry.time_s + shift_s) for entry in entries)

    def job(self, pieces: list[Piece]) -> Job:
        chunks, first_index = [], self._next_index
        for piece in pieces:
            chunk = self._in_form(piece)
            if chunk.end_index > self._next_index:
                chunks.append(chunk.part(self._next_index, chunk.end_index))
                self._next_index = chunk.end_index
        signal_s = (self._next_index - first_index) / self.form.rate_hz * max(self.form.channels, 1)
        return self._job(chunks, self._next_index, signal_s, self._timeline)

    def _in_form(self, piece: Piece) -> Chunk:
        session, chunk, rate_hz = piece.session, piece.chunk, self.form.rate_hz
        if chunk.unit != self.form.unit:
            scale = scale_between(chunk.unit, self.form.unit) or 1.0
            rails = chunk.range and (scale * chunk.range[0], scale * chunk.range[1])
            chunk = replace(chunk, samples=scale * chunk.samples, unit=self.form.unit, range=rails)
        if chunk.rate_hz == rate_hz:
            offset = round((session.watch_from_s - self.zero_s) * rate_hz) - session.first_index
            return replace(chunk, index=chunk.index + offset)
        # Straight lines between the samples serve for the half minute until the new session takes over.
        start_s, end_s = session.watch_time_at(chunk.index) - self.zero_s, piece.end_s - self.zero_s
        first, end = math.ceil(start_s * rate_hz), math.ceil(end_s * rate_hz)
        places, known = (np.arange(first, end) / rate_hz - start_s) * chunk.rate_hz, np.arange(chunk.count)
        samples = np.array([np.interp(places, known, channel) for channel in chunk.samples])
        return replace(chunk, samples=samples, rate_hz=rate_hz, index=first)
