"""A run of the core's events in their stored form.

`PWEL`, the format byte, then for each table that has rows its tag (u8), its size in bytes
(u32) and the rows, and last a CRC-32 of all that. Order is kept within a kind of event, not between kinds.
Formats 1, 2 and 3 differ in their tables alone.
"""

import math
import struct
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Self, assert_never

import numpy as np
from numpy.typing import NDArray

from drivers.errors import InputError
from monitor.model.events import (
    AlarmChange,
    Beat,
    Episode,
    Event,
    Gap,
    Hrv,
    NoiseKind,
    Notice,
    Second,
    Segment,
    Window,
    WindowShed,
)
from monitor.result import tables
from monitor.result.tables import Table

_MAGIC = b"PWEL"
_FORMAT = 3
_SECTION = struct.Struct("<BI")
_CRC = struct.Struct("<I")
_DAMAGED = "stored results are damaged: analyse the session again from its samples"


class EventLog:
    """`Second.detected_s` is not kept, as the same beats follow with their validity.

    Activity and posture are kept for windows, not for seconds.
    """

    __slots__ = ("_rows",)

    def __init__(self, events: Iterable[Event] = ()) -> None:
        self._rows: defaultdict[int, bytearray] = defaultdict(bytearray)
        self.add(events)

    def __bool__(self) -> bool:
        return bool(self._rows)

    def add(self, events: Iterable[Event]) -> None:
        for event in events:
            if isinstance(event, Beat):
                code = tables.BEAT_CODES.index(event.kind)
                self._put(tables.BEATS, event.time_s, event.valid, _or_nan(event.rr_s), code)
            elif isinstance(event, Second):
                code = tables.RHYTHM_CODES.index(event.rhythm)
                self._put(tables.SECONDS, event.time_s, _or_nan(event.heart_rate_bpm), event.channel, code)
            elif isinstance(event, Window):
                self._put_window(event)
            elif isinstance(event, Segment):
                features, size = event.features.tolist(), event.acf.size
                self._put(tables.SEGMENTS, event.start_s, event.end_s, event.readable, *features, size)
                self._rows[tables.ACF.tag] += event.acf.astype("<f4", copy=False).tobytes()
            elif isinstance(event, Hrv):
                figures = (_or_nan(getattr(event, name)) for name in tables.HRV_FIGURES)
                code = tables.REASON_CODES.index(event.reason)
                self._put(tables.HRV, event.start_s, event.end_s, event.beat_share, *figures, code)
            elif isinstance(event, Episode):
                code = tables.EPISODE_CODES.index(event.kind)
                self._put(tables.EPISODES, code, event.start_s, _or_nan(event.end_s))
            elif isinstance(event, WindowShed):
                self._put(tables.SHED, event.start_s, event.end_s)
            elif isinstance(event, Gap):
                self._put(tables.GAPS, event.start_s, event.end_s, event.samples)
            elif isinstance(event, AlarmChange):
                code = tables.ALARM_CODES.index(event.kind)
                size = self._put_text(tables.ALARM_TEXT, event.detail)
                self._put(tables.ALARMS, code, event.start_s, _or_nan(event.end_s), size)
            elif isinstance(event, Notice):
                self._put(tables.NOTICES, self._put_text(tables.NOTICE_TEXT, event.text))
            else:
                assert_never(event)

    def sections(self) -> Iterator[tuple[Table, bytearray]]:
        return ((tables.TABLES[tag], rows) for tag, rows in sorted(self._rows.items()))

    def to_bytes(self) -> bytes:
        body = bytearray((*_MAGIC, _FORMAT))
        for table, rows in self.sections():
            body += _SECTION.pack(table.tag, len(rows))
            body += rows
        return bytes(body + _CRC.pack(zlib.crc32(body)))

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        position, end = len(_MAGIC) + 1, len(data) - _CRC.size
        if end < position or data[: len(_MAGIC)] != _MAGIC:
            raise InputError(_DAMAGED)
        if data[len(_MAGIC)] > _FORMAT:
            raise InputError("these results were stored by a newer release: upgrade patchwatch")
        if _CRC.unpack_from(data, end)[0] != zlib.crc32(data[:end]):
            raise InputError(_DAMAGED)
        log = cls()
        while position + _SECTION.size <= end:
            tag, size = _SECTION.unpack_from(data, position)
            position += _SECTION.size + size
            rows = data[position - size : position]
            if tag in tables.REPLACED:
                old, new = tables.REPLACED[tag]
                old_rows, padding = _by_row(old, rows), np.frombuffer(new.padding_of(old), np.uint8)
                log._rows[new.tag] += np.hstack([old_rows, np.tile(padding, (len(old_rows), 1))]).tobytes()
            # A later release may add a table within one format; what it holds is an extra.
            elif tag in tables.TABLES:
                log._rows[tag] += _by_row(tables.TABLES[tag], rows).tobytes()
        if position != end:
            raise InputError(_DAMAGED)
        return log

    def _put(self, table: Table, *values: float) -> None:
        try:
            row = table.row.pack(*values)
        except OverflowError:  # beyond float32, which only a nonsensical signal gives
            row = table.row.pack(*(math.nan if abs(value) > 3e38 else value for value in values))
        self._rows[table.tag] += row

    def _put_text(self, table: Table, text: str) -> int:
        encoded = text.encode(errors="replace")
        self._rows[table.tag] += encoded
        return len(encoded)

    def _put_window(self, window: Window) -> None:
        self._put(
            tables.WINDOWS,
            *(window.start_s, window.end_s, _or_nan(window.heart_rate_bpm)),
            *(window.usable, window.quality, _mask(window.noise), window.channel, len(window.channels)),
            tables.ANSWER_CODES.index(window.atrial_fibrillation),
            tables.ACTIVITY_CODES.index(window.activity),
            tables.POSTURE_CODES.index(window.posture),
            _or_nan(window.breathing_rate_per_min),
        )
        for channel, verdict in enumerate(window.channels):
            self._put(
                tables.VERDICTS,
                *(verdict.usable, verdict.quality, _mask(verdict.noise)),
                *(_or_nan(verdict.mains_hz), len(verdict.spans)),
            )
            for span in verdict.spans:
                code = tables.NOISE_CODES.index(span.kind)
                self._put(tables.SPANS, span.start_s, span.end_s, code, channel, channel == window.channel)


def _by_row(table: Table, rows: bytes) -> NDArray[np.uint8]:
    if len(rows) % table.row.size:
        raise InputError(_DAMAGED)
    return np.frombuffer(rows, np.uint8).reshape(-1, table.row.size)


def _or_nan(value: float | None) -> float:
    return math.nan if value is None else value


def _mask(kinds: Iterable[NoiseKind]) -> int:
    return sum(tables.NOISE_BITS[kind] for kind in set(kinds))
