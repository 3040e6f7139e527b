"""Which column of a table tells the time, in what unit, and what follows from it."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from drivers.chunk import MAX_RATE_HZ, MIN_RATE_HZ
from drivers.files.channels import Signal, is_counter, is_named_ecg, words
from drivers.files.recording import Gaps, rates_agree
from drivers.files.text.timeline import Pace, Stamps, Timeline, find_pace
from drivers.files.units import seconds_per

_TIME_NAME = re.compile(
    r"time|stamp|zeit|temps\b|tiempo|tempo\b|tijd|время|时间|時間|\b(?:t|ts|tid|epoch|unix|elapsed)\b"
)
_COUNTER_NAME = re.compile(
    r"\b(?:n? ?seq\w*|index|idx|counter|cnt|n|nr|no|num\w*|sample|row|frame|packet\w*|id)\b"
)
_UNIX_SECONDS = (1e9, 4.2e9)
_SPREADSHEET_DAYS = (3e4, 8e4)
_DAY_S = 86400.0
# Beyond this, and beyond the length of all the signal, a jump is a pause or a clock being set.
_LONGEST_LOSS_S = 120.0
_PAUSE_STANDS_AS_S = 1.0


@dataclass(frozen=True, slots=True)
class TimeColumn:
    position: int
    pace: Pace
    unit_s: float | None  # None for a sample counter, which shows loss and no rate
    wrap: tuple[float, float] | None = None  # a fall of more than the first is a wrap of the second


def find_time_column(
    columns: Sequence[Signal], preview: Mapping[int, Stamps], clocks: Sequence[int], rate_hz: float | None
) -> TimeColumn | None:
    """The steadiest of those that give a rate; failing that, a counter. `rate_hz` is what was stated."""
    found = list(_time_columns(columns, preview, clocks, rate_hz))
    return min(
        found,
        key=lambda column: (column.unit_s is None, column.pace.jitter > 0, column.position in clocks),
        default=None,
    )


def is_time_name(column: Signal) -> bool:
    return bool(_TIME_NAME.search(words(column.name))) or seconds_per(column.unit) is not None


def _time_columns(
    columns: Sequence[Signal], preview: Mapping[int, Stamps], clocks: Sequence[int], rate_hz: float | None
) -> Iterator[TimeColumn]:
    for at, stamps in preview.items():
        column, present = columns[at], stamps[np.abs(stamps) < 1e30]
        if present.size < 2 or is_named_ecg(column):
            continue
        if at in clocks:
            # A change to winter time falls by an hour; `59:59.9` falls by almost all that it holds.
            wrap = (3000.0, 3600.0) if present.max() < 3600 and present.min() > 3000 else (7200.0, _DAY_S)
            if pace := find_pace(Unwrapper(wrap).apply(stamps)):
                yield TimeColumn(at, pace, 1.0, wrap)
        elif not is_time_name(column) and _COUNTER_NAME.search(words(column.name)):
            span = float(np.ptp(present)) + 1
            counts = (0.0, span) if np.any(np.diff(present) < 0) else None
            pace = find_pace(Unwrapper(counts).apply(stamps)) if is_counter(stamps) else None
            if pace and not pace.jitter and rates_agree(pace.period, 1):
                yield TimeColumn(at, pace, None, counts)
        elif (is_time_name(column) or is_counter(stamps)) and (pace := find_pace(stamps)):
            unit_s = seconds_per(column.unit) or _unit_s(float(present[0]), pace, rate_hz, column)
            if unit_s is not None or (not pace.jitter and rates_agree(pace.period, 1)):
                yield TimeColumn(at, pace, unit_s)


def _unit_s(first: float, pace: Pace, rate_hz: float | None, column: Signal) -> float | None:
    """Units are a thousand times apart and ECG rates only twenty, so at most one fits."""
    is_named = is_time_name(column)
    if _UNIX_SECONDS[0] < first < _UNIX_SECONDS[1] and pace.period < 100:
        return 1.0
    if _SPREADSHEET_DAYS[0] < first < _SPREADSHEET_DAYS[1] and pace.period < 1e-6:
        return _DAY_S
    # A column that counts in ones may be milliseconds or samples; only a Unix time leaves no doubt.
    if rates_agree(pace.period, 1) and first < 1e11 and not pace.jitter:
        return None
    for unit_s in (1.0, 1e-3, 1e-6, 1e-9):
        implied_hz = 1 / (pace.period * unit_s)
        if rate_hz and rates_agree(implied_hz, rate_hz):
            return unit_s
        if 0.98 * MIN_RATE_HZ <= implied_hz <= 1.05 * MAX_RATE_HZ and (is_named or not pace.jitter):
            return unit_s
    return 1.0 if is_named and pace.period < 1 else None


class Unwrapper:
    """Makes a time of day, or a counter of a few bits, rise for ever."""

    def __init__(self, wrap: tuple[float, float] | None) -> None:
        self._wrap = wrap
        self._last = math.nan
        self._added = 0.0

    def apply(self, stamps: Stamps) -> Stamps:
        present = np.abs(stamps) < 1e30
        if self._wrap is None or not present.any():
            return stamps
        fall, size = self._wrap
        added = self._added + size * np.cumsum(np.diff(stamps[present], prepend=self._last) < -fall)
        self._last, self._added = stamps[present][-1], added[-1]
        unwrapped = stamps.copy()
        unwrapped[present] += added
        return unwrapped


def measured_rate_hz(column: TimeColumn, timeline: Timeline) -> float | None:
    if column.unit_s is None or not timeline.period > 0:
        return None
    rate_hz = 1 / (timeline.period * column.unit_s)
    # A whole number is taken wherever the stamps cannot tell the difference.
    doubt_rows = max(0.5, column.pace.jitter / timeline.period)
    is_whole = abs(rate_hz - round(rate_hz)) <= min(doubt_rows / timeline.rows, 0.005) * rate_hz
    if 0.98 * MIN_RATE_HZ <= rate_hz < MIN_RATE_HZ:
        return MIN_RATE_HZ
    return float(round(rate_hz)) if is_whole else round(rate_hz, 4)


def gaps_of(column: TimeColumn, timeline: Timeline, rate_hz: float) -> tuple[Gaps, list[str]]:
    gaps: Gaps = []
    pauses = []
    longest = max(_LONGEST_LOSS_S * rate_hz, timeline.rows)
    rows_per_unit = 1 / timeline.period
    if column.unit_s and rates_agree(rate_hz * column.unit_s, rows_per_unit):
        rows_per_unit = rate_hz * column.unit_s
    for row, shift in timeline.jumps:
        missing = round(shift * rows_per_unit)
        if missing > longest:
            pauses.append((row, missing))
            gaps.append((row, round(_PAUSE_STANDS_AS_S * rate_hz)))
        elif missing > 0 or column.unit_s is not None:
            # A clock set back hides how much was lost, but no interval may be measured across it.
            gaps.append((row, max(missing, 1)))
    warnings = []
    if pauses:
        row, missing = pauses[0]
        warnings.append(
            f"the time jumps by {missing / rate_hz:.1f} s after {row / rate_hz:.1f} s of signal"
            + (f", and {len(pauses) - 1} more times" if len(pauses) > 1 else "")
            + f": longer than the whole recording, so it stands as a gap of {_PAUSE_STANDS_AS_S:g} s"
        )
    if timeline.steps_back and column.unit_s is not None:
        warnings.append(
            f"the time steps back {timeline.steps_back} times: the rows are read in the file's order"
        )
    return gaps, warnings
