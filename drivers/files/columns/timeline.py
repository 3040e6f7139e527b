"""A column of time stamps -> the sample rate and the gaps, in one pass with bounded memory.

Stamps may be exact, rounded, or the time at which a packet arrived. Arrival is only ever late, so the
lowest lateness in a stretch shows the true clock: a long step is a gap only if that floor has moved.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from drivers.files.columns.order import in_order

Stamps = NDArray[np.float64]

_LONGEST_LOOK = 4096
_LONGEST_BURST_ROWS = 1024
# Stamps are judged in blocks of a fixed size, so that the result does not depend on how they were read.
_BLOCK = 1 << 16


@dataclass(frozen=True, slots=True)
class Pace:
    """In the unit of the stamps."""

    period: float
    jitter: float  # the usual step between bursts of rows; 0 for a steady clock
    is_of_packets: bool = False  # a steady clock stamps each packet


def find_pace(stamps: Stamps) -> Pace | None:
    """None unless the values rise as time does, once late rows are in their places."""
    [stamps] = np.hstack([*in_order([stamps[None]])])
    rows = np.flatnonzero(np.abs(stamps) < 1e30)
    if rows.size < 2:
        return None
    steps = np.diff(stamps[rows]) / np.diff(rows)
    pace = _steady_pace(steps) or _uneven_pace(stamps[rows], rows, steps)
    if pace is None or not pace.period > 1e-30:
        return None
    timeline = Timeline(pace)
    timeline.add(stamps)
    timeline.finish()
    if timeline.steps_back > 2 + rows.size / 2000 or not 0.5 < timeline.period / pace.period < 2:
        return None
    return replace(pace, period=timeline.period)


def _steady_pace(steps: Stamps) -> Pace | None:
    usual = float(np.median(steps))
    if usual <= 0:
        return None
    short, long = steps < 0.4 * usual, steps > 1.6 * usual
    ordinary = steps[~short & ~long]
    # Stamps rounded to about their own period skip a digit now and then without any loss.
    is_rounded = abs(math.log10(usual) - round(math.log10(usual))) < 1e-3 and not _is_count(steps)
    if (
        ordinary.size < 0.8 * steps.size
        or short.sum() > 2 + 0.002 * steps.size
        or any(_are_waits(steps, marks, ordinary.sum()) for marks in (long, steps > 10 * usual))
        or (is_rounded and np.sum(long & (steps < 2.5 * usual)) > 2 + 0.002 * steps.size)
    ):
        return None
    return Pace(float(ordinary.mean()), 0.0)


def _are_waits(steps: Stamps, marks: NDArray[np.bool_], ordinary_time: float) -> bool:
    """Whether the marked steps are the waits between bursts of rows, and no losses."""
    if marks.sum() <= 4:
        return False
    waited = marks.sum() * np.median(steps[marks]) / ordinary_time
    is_frequent = np.median(np.diff(np.flatnonzero(marks))) <= _LONGEST_BURST_ROWS
    return bool((waited > 0.5 and _is_cyclic(marks)) or (waited > 10 and is_frequent))


def _is_count(steps: Stamps) -> bool:
    return bool(np.median(steps) == 1 and not _is_cyclic(steps > 1))


def _is_cyclic(marks: NDArray[np.bool_]) -> bool:
    spacing = np.diff(np.flatnonzero(marks))
    return bool(
        spacing.size > 2
        and np.median(spacing) < 600
        and np.percentile(spacing, 90) < 2.1 * np.median(spacing)
    )


def _uneven_pace(stamps: Stamps, rows: NDArray[np.intp], steps: Stamps) -> Pace | None:
    rises = np.sort(steps[steps > 1e-30])
    if rises.size < 3 or rows.size < 20:
        return None
    rises = rises[rises <= 3 * rises[-min(rises.size, 3 + steps.size // 2000)]]
    jitter = float(rises[np.searchsorted(np.cumsum(rises), rises.sum() / 2)])
    if (falls := -steps[steps < 0]).size > 2:
        jitter = max(jitter, 2 * float(np.percentile(falls, 80)))
    lag = int(min(max(4 * jitter * steps.size / rises.sum(), 200), rows.size // 4))
    periods = (stamps[lag:] - stamps[:-lag]) / (rows[lag:] - rows[:-lag])
    # A signal wanders both ways; time, over a long enough stretch, does not.
    if np.mean(periods > 0) < (0.9 if falls.size else 0.5):
        return None
    near = np.abs(periods - np.sort(periods)[periods.size // 2]) <= 1.2 * jitter / lag
    rough_period = float(periods[near].mean())
    packet_period = _packet_period(stamps, rows, rough_period)
    return Pace(packet_period or rough_period, jitter, is_of_packets=bool(packet_period))


def _packet_period(stamps: Stamps, rows: NDArray[np.intp], rough_period: float) -> float | None:
    """Where packets are stamped by a steady clock, their first rows give it, whatever was lost between."""
    firsts = np.flatnonzero(np.diff(stamps) > max(0.1 * rough_period, 0)) + 1
    if not 3 < firsts.size < stamps.size / 3:
        return None
    periods = np.diff(stamps[firsts]) / np.diff(rows[firsts])
    is_usual = np.abs(periods / np.median(periods) - 1) < 0.01
    return float(periods[is_usual].mean()) if is_usual.mean() > 0.8 else None


class Timeline:
    def __init__(self, pace: Pace) -> None:
        self._pace = pace
        self.jumps: list[tuple[int, float]] = []  # the row after each, and the time lost (negative: set back)
        self.steps_back = 0
        self.rows = 0
        self.origin = math.nan  # the first stamp
        self._row_of = np.empty(0, np.intp)
        self._lateness = np.empty(0)
        self._judged = 1  # the held stamps before this one are only there to look back on
        self._stretch_start = 0  # the first row after the last jump
        self._covariance = self._variance = 0.0

    @property
    def period(self) -> float:
        """By least squares over the stretches between jumps."""
        return self._pace.period + (self._covariance / self._variance if self._variance else 0.0)

    def add(self, stamps: Stamps) -> None:
        present = np.flatnonzero(np.abs(stamps) < 1e30)
        if present.size and math.isnan(self.origin):
            self.origin = float(stamps[present[0]])
        rows = present + self.rows
        self.rows += stamps.size
        self._row_of = np.concatenate([self._row_of, rows])
        lateness = stamps[present] - self.origin - rows * self._pace.period
        self._lateness = np.concatenate([self._lateness, lateness])
        while self._row_of.size >= self._judged + _BLOCK + _LONGEST_LOOK:
            end = self._judged + _BLOCK
            self._judge(end)
            self._row_of, self._lateness = (
                self._row_of[end - _LONGEST_LOOK :],
                self._lateness[end - _LONGEST_LOOK :],
            )
            self._judged = _LONGEST_LOOK

    def finish(self) -> None:
        if self._row_of.size > self._judged:
            self._judge(self._row_of.size)

    def _judge(self, end: int) -> None:
        period, jitter = self._pace.period, self._pace.jitter
        least = max(0.7 * jitter, 5 * period) if jitter else 0.55 * period
        look = int(min(max(6 * jitter / period, 500), _LONGEST_LOOK)) if jitter else 8
        lateness = self._lateness[: end + _LONGEST_LOOK]
        _mend_lone_stamps(lateness, 3 * least)
        steps = np.diff(lateness[self._judged - 1 : end])
        is_suspect = (steps > max(least, 1.25 * jitter)) | (steps < -least - 2 * period)
        suspects = np.flatnonzero(is_suspect) + self._judged
        if not jitter:
            suspects = suspects[~_only_rounding(lateness, suspects, period)]
        fitted_from = self._judged - 1
        for at in suspects.tolist():
            step = lateness[at] - lateness[at - 1]
            since = max(at - look, int(np.searchsorted(self._row_of, self._stretch_start)))
            # What was held up by a stall comes all at once, so look well past as many rows as it lasted.
            until = at + int(min(look + 2 * max(step, 0) / period, _LONGEST_LOOK))
            shift = float(lateness[at:until].min() - lateness[min(since, at - 1) : at].min())
            is_coarse = not jitter and np.any(np.diff(lateness[max(at - 2, 0) : at + 2]) < -0.9 * period)
            if shift > least + is_coarse * period if step > 0 else shift < -least - 2 * period:
                self._fit(fitted_from, at)
                fitted_from, self._stretch_start = at, int(self._row_of[at])
                self.jumps.append((self._stretch_start, shift))
                self.steps_back += shift < 0
        self._fit(fitted_from, end)

    def _fit(self, start: int, end: int) -> None:
        rows, lateness = self._row_of[start:end].astype(np.float64), self._lateness[start:end]
        if self._pace.is_of_packets:  # the other rows of each packet would tilt the line
            is_first = np.diff(lateness, prepend=np.inf) > 0
            rows, lateness = rows[is_first], lateness[is_first]
        if rows.size < 2:
            return
        # Stamps held up by a stall would tilt the line, so those far from it are dropped in a few rounds.
        for _ in range(4 if rows.size > 200 else 0):
            rows, lateness = rows - rows.mean(), lateness - lateness.mean()
            distance = np.abs(lateness - rows * np.sum(rows * lateness) / np.sum(rows * rows))
            near = distance <= 4 * distance.mean() + self._pace.period
            if near.all():
                break
            rows, lateness = rows[near], lateness[near]
        rows = rows - rows.mean()
        self._covariance += float(np.sum(rows * (lateness - lateness[0])))
        self._variance += float(np.sum(rows * rows))


def _only_rounding(lateness: Stamps, suspects: NDArray[np.intp], period: float) -> NDArray[np.bool_]:
    """Stamps written with few digits grow coarser as they grow: they stand still, then leap as far."""
    stood = lateness[suspects - 1] - lateness[np.maximum(suspects - 2, 0)] < -0.9 * period
    as_before = np.abs(np.diff(lateness[suspects], prepend=lateness[suspects[:1]])) < 1.5 * period
    return stood & as_before


def _mend_lone_stamps(lateness: Stamps, far: float) -> None:
    """One garbled stamp between two that agree."""
    before, own, after = lateness[:-2], lateness[1:-1], lateness[2:]
    lone = (np.abs(own - before) > far) & (np.abs(after - before) < far / 3)
    own[lone] = before[lone]
