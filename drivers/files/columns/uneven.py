"""Stamps that stray from an even rate: were the samples taken at those times, or did they only arrive then?

The signal tells. On a steep slope, a sample that was taken late lies further along it; one that merely
arrived late does not. Where the steps are too smooth to leave that trace, it is a clock that wanders,
since arrival times always scatter. Rounding to milliseconds scatters too, and leaves no trace, so its
share is not looked for. Each piece here has the stamps in its first row.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from drivers.files.columns.timeline import Pace
from drivers.files.track import Pieces, Samples

_FEWEST_ROWS = 200
_FEWEST_STALLS = 5
# Less than this does not show in an interval between beats.
_HARMLESS_STEP_S = 5e-5
_HARMLESS_WANDER_S = 2e-3
# A longer step could hide a QRS complex, so it stays a gap.
_LONGEST_BRIDGED_S = 0.02
_SMOOTHED_ROWS = 9
# Of the fourth differences of stamps, which the trace follows, as a share of the squared rounding step.
_ROUNDING_VARIANCE = 70 / 12


@dataclass(frozen=True, slots=True)
class SamplingTimes:
    period: float  # the mean step, in the unit of the stamps
    longest_step: float
    is_rounded: bool  # then only their slow wander is real


def judge_stamps(pieces: Pieces, pace: Pace, unit_s: float) -> SamplingTimes | Pace:
    """Where they are no sampling times, the pace at which to take the rows as even."""
    longest = max(2.5 * pace.period, _LONGEST_BRIDGED_S / unit_s)
    evidence = _Evidence(pace, unit_s, longest)
    for piece in pieces():
        evidence.add(piece[0], piece[1])
    if evidence.ordinary < _FEWEST_ROWS or evidence.rises < 0.98 * evidence.steps:
        return pace
    period = evidence.span / evidence.ordinary
    if period < 0.5 * pace.period:  # these are the steps within bursts, as a logger unpacks them
        return pace
    is_exact = evidence.shows_in_the_signal or evidence.stalls
    if is_exact or evidence.wanders:
        return SamplingTimes(period, longest, is_rounded=not is_exact)
    # A late arrival is no lost sample.
    return Pace(period, max(pace.jitter, longest)) if evidence.scatters_without_trace else pace


class _Evidence:
    def __init__(self, pace: Pace, unit_s: float, longest: float) -> None:
        self._pace, self._unit_s, self._longest = pace, unit_s, longest
        self.steps = self.rises = self.ordinary = 0
        self.span = 0.0
        self._uneven = self._abrupt = self._seconds = self._wandering = 0
        self._stalls = self._skips = 0
        self._expected = self._expected_unrounded = self._found = self._scatter = 0.0

    @property
    def shows_in_the_signal(self) -> bool:
        """Over half of the expected trace is found, and that is no chance."""
        is_clear = self._found > max(0.5 * self._expected, 3 * self._scatter**0.5)
        return is_clear and self._uneven > 0.01 * self.ordinary

    @property
    def stalls(self) -> bool:
        """A steady clock stops for part of a period and never catches up, as while a logger writes."""
        return self._stalls >= max(_FEWEST_STALLS, self._skips)

    @property
    def scatters_without_trace(self) -> bool:
        return self._abrupt > 0.05 * self.ordinary and self._found < 0.25 * self._expected

    @property
    def wanders(self) -> bool:
        """The rate changes from second to second, and the signal does not say that only the arrivals do."""
        is_smooth = self._abrupt < 0.002 * self.ordinary
        could_show = self._expected_unrounded > max(3 * self._scatter**0.5, 0.3 * self._expected)
        lacks_trace = could_show and self._found < 0.25 * self._expected_unrounded
        return self._wandering > 0.1 * self._seconds and (is_smooth or not lacks_trace)

    def add(self, stamps: Samples, values: Samples) -> None:
        period, unit_s = self._pace.period, self._unit_s
        steps = np.diff(np.where(np.abs(stamps) < 1e30, stamps, np.nan))
        self.steps += steps.size
        # Near 1,000 Hz and above, exact stamps in whole milliseconds repeat.
        may_repeat = max(period / 1.5, self._pace.jitter / 2.1) * unit_s < 1e-3
        is_rise = (steps >= 0) if may_repeat else (steps > 0)
        self.rises += int(is_rise.sum())
        is_ordinary = is_rise & (steps <= self._longest)
        is_long = is_ordinary & (steps >= 1.6 * period)
        if not self._pace.jitter:  # a steady clock that skips whole periods has lost samples
            is_ordinary &= ~is_long | (np.abs(steps / period - np.round(steps / period)) > 0.15)
        self.ordinary += int(is_ordinary.sum())
        self.span += float(steps[is_ordinary].sum())
        if is_ordinary.sum() < _FEWEST_ROWS:
            return
        steps_s = np.where(is_ordinary, steps * unit_s, np.nan)
        in_ms = steps_s[is_ordinary] * 1e3
        rounding_s = 1e-3 if np.all(np.abs(in_ms - np.round(in_ms)) < 0.01) else 0.0
        if not (self._pace.jitter or rounding_s):
            self._stalls += int(np.sum((is_long & is_ordinary)[:-1] & (steps[1:] > 0.9 * period)))
            self._skips += int(np.sum(is_long & ~is_ordinary))
        changes_s = np.abs(np.diff(steps_s))
        self._abrupt += int(np.sum(changes_s > max(1.02 * rounding_s, 0.1 * period * unit_s)))
        self._add_wander(steps_s - period * unit_s, rounding_s)
        if uneven := int(np.sum(changes_s > _HARMLESS_STEP_S)):
            self._uneven += uneven
            self._add_trace(steps_s, np.where(np.abs(values) < 1e30, values, np.nan), rounding_s)

    def _add_wander(self, excess_s: Samples, rounding_s: float) -> None:
        rows = int(np.clip(1 / (self._pace.period * self._unit_s), 1, excess_s.size))
        each_second_s = excess_s[: excess_s.size // rows * rows].reshape(-1, rows).sum(axis=1)
        self._seconds += int(np.isfinite(each_second_s).sum())
        self._wandering += int(np.sum(np.abs(each_second_s) > _HARMLESS_WANDER_S + rounding_s))

    def _add_trace(self, steps_s: Samples, values: Samples, rounding_s: float) -> None:
        """How far each sample lies off the middle of its neighbours, against how far its stamp does."""
        rise = values[2:] - values[:-2]
        off_middle = values[1:-1] - (values[2:] + values[:-2]) / 2
        expected = (steps_s[:-1] / (steps_s[:-1] + steps_s[1:] + 1e-30) - 0.5) * rise
        # Second differences take out most of the ECG's own curvature, and keep the trace.
        found, expected, steepness = np.diff(off_middle, 2), np.diff(expected, 2), np.abs(rise[1:-1])
        known = np.isfinite(found) & np.isfinite(expected)
        if known.sum() < _FEWEST_ROWS:
            return
        steep, steepest = np.percentile(steepness[known], [90, 99])
        used = known & (steepness > steep)
        # No spike outvotes the beats.
        scale = np.maximum(np.maximum(steepness[used], np.abs(found[used])), steepest + 1e-30)
        found, expected = found[used] / scale, np.clip(expected[used] / scale, -2, 2)
        self._expected += float(expected @ expected)
        variance = float(np.mean(np.diff(steps_s, 3)[known] ** 2)) + 1e-30
        unrounded_share = max(1 - _ROUNDING_VARIANCE * rounding_s**2 / variance, 0.0)
        self._expected_unrounded += unrounded_share * float(expected @ expected)
        self._found += float(expected @ found)
        self._scatter += float(np.sum((expected * (found - expected)) ** 2))


def resampled(pieces: Pieces, times: SamplingTimes, period: float) -> Iterator[Samples]:
    """The same pieces with stamps `period` apart. Where the stamps jumped, so do these."""
    held, origin, done = None, np.nan, -np.inf
    for piece in pieces():
        rows = piece[:, np.abs(piece[0]) < 1e30]
        rows = rows if held is None else np.hstack([held, rows])
        origin = rows[0, 0] if rows.size and np.isnan(origin) else origin
        if rows.shape[1] > 4 * _SMOOTHED_ROWS:
            *whole, rows = _runs(rows, times)
            for run in whole:
                yield _on_grid(run, times, origin, period, done, np.inf)
                done = -np.inf
            # The last rows wait for those that follow, and keep some before them to lean on.
            if rows.shape[1] > 4 * _SMOOTHED_ROWS:
                until = rows[0, -2 * _SMOOTHED_ROWS]
                yield _on_grid(rows, times, origin, period, done, until)
                rows, done = rows[:, -4 * _SMOOTHED_ROWS :], until
        held = rows
    if held is not None and held.size:
        for run in _runs(held, times):
            yield _on_grid(run, times, origin, period, done, np.inf)
            done = -np.inf


def _runs(rows: Samples, times: SamplingTimes) -> list[Samples]:
    """Split where the stamps jump. A row is left out if its stamp is garbled, or exact and repeated."""
    steps, across = np.diff(rows[0]), rows[0, 2:] - rows[0, :-2]
    is_odd = (steps < 0 if times.is_rounded else steps <= 0) | (steps > times.longest_step)
    is_lone = is_odd[:-1] & is_odd[1:] & (across > 0) & (across <= times.longest_step)
    rows = rows[:, np.r_[True, ~is_lone, True][: rows.shape[1]]]
    if not times.is_rounded:
        rows = rows[:, np.r_[True, np.diff(rows[0]) != 0]]
    steps = np.diff(rows[0])
    return np.hsplit(rows, np.flatnonzero((steps < 0) | (steps > times.longest_step)) + 1)


def _on_grid(
    run: Samples, times: SamplingTimes, origin: float, period: float, start: float, end: float
) -> Samples:
    """Cubic between the samples, with slopes from their neighbours, so that a NaN stays near its place."""
    if run.shape[1] < 2 or not abs(run[0, 0] - origin) < 1e15 * period:
        return run[:, :0]
    stamps, values = run[0] - origin, run[1:]
    if times.is_rounded and stamps.size > _SMOOTHED_ROWS:
        mirrored = np.pad(stamps, _SMOOTHED_ROWS // 2, "reflect", reflect_type="odd")
        stamps = np.convolve(mirrored, np.full(_SMOOTHED_ROWS, 1 / _SMOOTHED_ROWS), "valid")
    grid = np.arange(np.ceil(stamps[0] / period - 1e-6), np.floor(stamps[-1] / period + 1e-6) + 1) * period
    grid = grid[(grid >= start - origin) & (grid < end - origin)]
    at = np.clip(np.searchsorted(stamps, grid, "right") - 1, 0, stamps.size - 2)
    with np.errstate(all="ignore"):
        slopes = np.gradient(values, axis=1) / np.gradient(stamps)
        step, rise = stamps[at + 1] - stamps[at], values[:, at + 1] - values[:, at]
        share = (grid - stamps[at]) / step
        bend = (1 - share) * (slopes[:, at] * step - rise) - share * (slopes[:, at + 1] * step - rise)
        return np.vstack([grid + origin, values[:, at] + share * rise + share * (1 - share) * bend])
