"""Which column of a table tells the time, and in what unit."""

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from drivers.chunk import MAX_RATE_HZ, MIN_RATE_HZ
from drivers.files.channels import Signal, is_counter, is_named_ecg, words
from drivers.files.columns.rows import has_value
from drivers.files.columns.timeline import Pace, Stamps, find_pace
from drivers.files.recording import rates_agree
from drivers.files.units import seconds_per

_TIME_NAME = re.compile(
    r"time|stamp|zeit|temps\b|tiempo|tempo\b|tijd|время|时间|時間|\b(?:t|ts|tid|epoch|unix|elapsed)\b"
)
_COUNTER_NAME = re.compile(
    r"\b(?:n? ?seq\w*|index|idx|counter|cnt|n|nr|no|num\w*|sample|row|frame|packet\w*|id)\b"
)
# The times of something other than the samples.
_EVENT_NAME = re.compile(r"\b(?:rri?|ibi|nn|peaks?|rpeaks?|beats?|qrs|onsets?|locs?|annot\w*)\b")
_RATE_NAME = re.compile(
    r"(?:e[ck]g )?(?:f ?s|sr|srate|sfreq|fsamp\w*|s(?:amp\w*)? ?(?:rate|freq\w*)|freq(?:uency)?"
    r"|rate(?= hz)|hz)(?: (?:hz|e[ck]g))*"
)
UNIX_SECONDS = (1e9, 4.2e9)
_SPREADSHEET_DAYS = (3e4, 8e4)
_DAY_S = 86400.0


@dataclass(frozen=True, slots=True)
class TimeColumn:
    position: int
    name: str
    pace: Pace
    unit_s: float | None  # None for a sample counter, which shows loss and no rate
    wrap: tuple[float, float] | None = None  # a fall of more than the first is a wrap of the second


def find_time_column(
    columns: Sequence[Signal], preview: Mapping[int, Stamps], clocks: Collection[int], rate_hz: float | None
) -> TimeColumn | None:
    """The steadiest of those that give a rate; failing that, a counter. `rate_hz` is what was stated."""

    def flaws(column: TimeColumn) -> tuple[bool, bool, float, bool]:
        unit_s = column.unit_s or 0.0
        stamps = preview[column.position][has_value(preview[column.position])]
        # Of two stamps on each packet, the device's is the steadier from one packet to the next.
        of_packets = stamps[np.diff(stamps, prepend=np.nan) != 0]
        scatter = max(column.pace.jitter, _unevenness(stamps)) + 2 * _unevenness(of_packets)
        is_slow = column.pace.period * unit_s > 1.05 / MIN_RATE_HZ
        return column.unit_s is None, is_slow, round(scatter * unit_s, 5), column.position in clocks

    return min(_time_columns(columns, preview, clocks, rate_hz), key=flaws, default=None)


def _unevenness(stamps: Stamps) -> float:
    return float(np.percentile(np.abs(np.diff(stamps, 2)), 80)) if stamps.size > 2 else 0.0


def time_of_sensor(
    columns: Sequence[Signal], preview: Mapping[int, Stamps], positions: Sequence[int], ecg_time: TimeColumn
) -> TimeColumn | None:
    """Where sensors of different rates stand side by side, each follows a time column of its own."""
    at = min(positions, default=0) - 1
    if at == ecg_time.position or at not in preview or not is_time_name(columns[at]):
        return None
    pace = find_pace(preview[at])
    if columns[at].unit != columns[ecg_time.position].unit or not pace:
        return None
    is_slower = 1.2 < pace.period / ecg_time.pace.period < 500
    return replace(ecg_time, position=at, name=columns[at].name, pace=pace) if is_slower else None


def spans_the_rows(values: Stamps) -> bool:
    """Not a short list, such as the times of the beats, that happens to stand beside the samples."""
    rows = np.flatnonzero(has_value(values))
    return bool(rows.size and rows[-1] + 1 >= values.size / 2)


def is_rate_name(name: str) -> bool:
    return words(name) == "rate" or bool(_RATE_NAME.fullmatch(words(name)))


def rate_in_a_column(columns: Sequence[Signal], preview: Mapping[int, Stamps]) -> tuple[int, float] | None:
    """The position and the value of a column that repeats the sample rate."""
    for at, values in preview.items():
        if _RATE_NAME.fullmatch(words(columns[at].name)):
            rates_hz = np.unique(values[has_value(values)])
            if rates_hz.size == 1 and rates_hz[0] >= MIN_RATE_HZ:
                return at, float(rates_hz[0])
    return None


def is_time_name(column: Signal) -> bool:
    return bool(_TIME_NAME.search(words(column.name))) or seconds_per(column.unit) is not None


def _time_columns(
    columns: Sequence[Signal], preview: Mapping[int, Stamps], clocks: Collection[int], rate_hz: float | None
) -> Iterator[TimeColumn]:
    for at, stamps in preview.items():
        column, present = columns[at], stamps[has_value(stamps)]
        is_other = is_named_ecg(column) or _EVENT_NAME.search(words(column.name))
        if present.size < 2 or is_other or not spans_the_rows(stamps):
            continue
        if at in clocks:
            # A change to winter time falls by an hour; `59:59.9` falls by almost all that it holds.
            wrap = (3000.0, 3600.0) if present.max() < 3600 and present.min() > 3000 else (7200.0, _DAY_S)
            if pace := find_pace(Unwrapper(wrap).apply(stamps)):
                yield TimeColumn(at, column.name, pace, 1.0, wrap)
        elif not is_time_name(column) and _COUNTER_NAME.search(words(column.name)):
            span = float(np.ptp(present)) + 1
            counts = (0.0, span) if np.any(np.diff(present) < -span / 2) else None
            pace = find_pace(Unwrapper(counts).apply(stamps)) if is_counter(stamps) else None
            if pace and not pace.jitter and rates_agree(pace.period, 1):
                yield TimeColumn(at, column.name, pace, None, counts)
        elif (is_time_name(column) or is_counter(stamps)) and (pace := find_pace(stamps)):
            unit_s = seconds_per(column.unit) or _unit_s(float(present[0]), pace, rate_hz, column)
            if unit_s is not None or (not pace.jitter and rates_agree(pace.period, 1)):
                yield TimeColumn(at, column.name, pace, unit_s)


def _unit_s(first: float, pace: Pace, rate_hz: float | None, column: Signal) -> float | None:
    """Units are a thousand times apart and ECG rates only twenty, so at most one fits."""
    is_named = is_time_name(column)
    if UNIX_SECONDS[0] < first < UNIX_SECONDS[1] and pace.period < 100:
        return 1.0
    if _SPREADSHEET_DAYS[0] < first < _SPREADSHEET_DAYS[1] and pace.period < 1e-6:
        return _DAY_S
    # A column that counts in ones may be milliseconds or samples; only a Unix time leaves no doubt.
    if rates_agree(pace.period, 1) and first < 1e11 and not pace.jitter:
        return None
    # Without a name to vouch for them, uneven stamps must be finer than a count of packets is.
    is_trusted = (
        is_named or not pace.jitter or first > UNIX_SECONDS[0] or pace.jitter != 1 or pace.period > 1.02
    )
    for unit_s in (1.0, 1e-3, 1e-6, 1e-9):
        implied_hz = 1 / (pace.period * unit_s)
        if rate_hz and rates_agree(implied_hz, rate_hz):
            return unit_s
        if 0.98 * MIN_RATE_HZ <= implied_hz <= 1.05 * MAX_RATE_HZ and is_trusted:
            return unit_s
    return 1.0 if is_named and pace.period < 1 else None


class Unwrapper:
    """Makes a time of day, or a counter of a few bits, rise for ever."""

    def __init__(self, wrap: tuple[float, float] | None) -> None:
        self._wrap = wrap
        self._last = math.nan
        self._added = 0.0

    def apply(self, stamps: Stamps) -> Stamps:
        present = has_value(stamps)
        if self._wrap is None or not present.any():
            return stamps
        fall, size = self._wrap
        added = self._added + size * np.cumsum(np.diff(stamps[present], prepend=self._last) < -fall)
        self._last, self._added = stamps[present][-1], added[-1]
        unwrapped = stamps.copy()
        unwrapped[present] += added
        return unwrapped
