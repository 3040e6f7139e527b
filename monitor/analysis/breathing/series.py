"""Seven measures of each beat that breathing modulates, and their spectra over half a minute.

The chest turns the heart's axis and changes its distance from the electrodes, which shows in the size and
slopes of the QRS and in the T wave. The vagus nerve changes the intervals. Which of them shows it best
differs from one wearer and lead to the next.
"""

import numpy as np
from numpy.typing import NDArray

from monitor.analysis.beats.detection import SHAPE_BEFORE, Detection
from monitor.analysis.compiled import compiled, inner
from monitor.analysis.signals import Samples
from monitor.analysis.vectors import range_of

SPAN_S = 30
RATES_PER_MIN = np.arange(4.0, 52.0)
SERIES = 7
# A row of beats holds its time, and then the series. The heights and slopes are in the signal's unit.
TIME_S, RR_S, QRS_HEIGHT, R_HEIGHT, UPSLOPE, DOWNSLOPE, QRS_AREA, T_HEIGHT = range(1 + SERIES)
# The spectra, and then each rate as a share of the heart rate: above a half, the beats cannot show it.
SPECTRUM_ROWS = SERIES + 1

BeatRows = NDArray[np.float64]

_KEPT_BEATS = 128
_QRS_REACH = 14  # samples on either side of the R peak
_T_WAVE = (SHAPE_BEFORE + 36, SHAPE_BEFORE + 76)
_LEAST_READABLE = 0.5
_FEWEST_BEATS = 16
# Longer stretches without a usable beat would hide breaths; all together may take this much of the span.
_LONGEST_STEP_S, _MOST_MISSING_S = 2.0, 8.0
# Of the QRS height or the interval. Smaller swings come from the sampling alone, and are not scaled up.
_FAINTEST_SWING = 0.005
_OUTLIER_SPREADS = 2.5

_GRID_HZ = 3
_GRID_S = np.arange(SPAN_S * _GRID_HZ) / _GRID_HZ
_TAPER = np.sqrt(np.hanning(_GRID_S.size + 2)[1:-1])
_PHASES = 2 * np.pi * np.outer(RATES_PER_MIN / 60, _GRID_S)
_COSINES, _SINES = ((wave(_PHASES) * _TAPER / _TAPER.sum()).astype(np.float32) for wave in (np.cos, np.sin))


@compiled
def _measure(shape: Samples, time_s: float, rr_s: float, rows: BeatRows, number: int) -> None:
    row, first, end = rows[number], SHAPE_BEFORE - _QRS_REACH, SHAPE_BEFORE + _QRS_REACH
    upslope = downslope = area = t_height = 0.0
    for n in range(first, end):
        slope = shape[n + 2] - shape[n - 2]
        upslope, downslope, area = max(upslope, slope), min(downslope, slope), area + shape[n]
    for n in range(_T_WAVE[0], _T_WAVE[1]):
        t_height += shape[n] / (_T_WAVE[1] - _T_WAVE[0])
    row[TIME_S], row[RR_S], row[QRS_HEIGHT] = time_s, rr_s, range_of(shape[first:end])
    row[R_HEIGHT], row[UPSLOPE], row[DOWNSLOPE] = shape[SHAPE_BEFORE], upslope, downslope
    row[QRS_AREA], row[T_HEIGHT] = area / _QRS_REACH, t_height


@inner
def _standardise(values: Samples, faintest: float) -> None:
    """Takes away the trend, limits the outliers, and scales what is left."""
    middle, mean, slope, spread = (values.size - 1) / 2, 0.0, 0.0, 0.0
    for n in range(values.size):
        mean += values[n] / values.size
        slope += values[n] * (n - middle) * 12 / values.size**3
    for n in range(values.size):
        values[n] -= mean + slope * (n - middle)
        spread += abs(values[n]) / values.size
    for n in range(values.size):
        values[n] = min(max(values[n] / (spread + faintest), -_OUTLIER_SPREADS), _OUTLIER_SPREADS)


@compiled
def fill_spectra(rows: BeatRows, end_s: float, spectra: Samples) -> bool:
    """From the beats of the span before `end_s`, which are in order. False if there are too few."""
    start_s, first, end = end_s - SPAN_S, 0, 0
    for number in range(len(rows)):
        first += rows[number, TIME_S] < start_s
        end += rows[number, TIME_S] <= end_s
    if end - first < _FEWEST_BEATS:
        return False
    missing_s = rows[first, TIME_S] - start_s + end_s - rows[end - 1, TIME_S]
    height = rr_s = 0.0
    for number in range(first, end):
        step_s = rows[number, TIME_S] - rows[max(first, number - 1), TIME_S]
        missing_s += step_s if step_s > _LONGEST_STEP_S else 0.0
        height += rows[number, QRS_HEIGHT] / (end - first)
        rr_s += rows[number, RR_S] / (end - first)
    if missing_s > _MOST_MISSING_S or height <= 0:
        return False

    grid, later = np.empty((SERIES, _GRID_S.size), np.float32), first + 1
    for n in range(_GRID_S.size):
        while later < end - 1 and rows[later, TIME_S] < start_s + _GRID_S[n]:
            later += 1
        before, after = rows[later - 1], rows[later]
        share = min(max((start_s + _GRID_S[n] - before[TIME_S]) / (after[TIME_S] - before[TIME_S]), 0.0), 1.0)
        for column in range(1, 1 + SERIES):
            value = before[column] + share * (after[column] - before[column])
            grid[column - 1, n] = value / (rr_s if column == RR_S else height)
    for series in range(SERIES):
        values = grid[series]
        _standardise(values, _FAINTEST_SWING)
        for rate in range(RATES_PER_MIN.size):
            real = imaginary = np.float32(0.0)
            for n in range(values.size):
                real += values[n] * _COSINES[rate, n]
                imaginary += values[n] * _SINES[rate, n]
            spectra[series, rate] = np.sqrt(real * real + imaginary * imaginary)
    for rate in range(RATES_PER_MIN.size):
        spectra[SERIES, rate] = RATES_PER_MIN[rate] * rr_s / 60
    return True


def spectra_of(rows: BeatRows, end_s: float) -> Samples | None:
    spectra = np.empty((SPECTRUM_ROWS, RATES_PER_MIN.size), np.float32)
    return spectra if fill_spectra(rows, float(end_s), spectra) else None


class BeatSeries:
    """The measures of a device's latest ordinary beats, all on one channel."""

    __slots__ = ("_channel", "_count", "_last_was_ordinary", "_rows")

    def __init__(self, kept_beats: int = _KEPT_BEATS) -> None:
        self._rows = np.zeros((2 * kept_beats, 1 + SERIES))
        self._count = self._channel = 0
        self._last_was_ordinary = False

    @property
    def rows(self) -> BeatRows:
        return self._rows[: self._count]

    def add(self, beats: list[Detection]) -> None:
        for beat in beats:
            is_ordinary = beat.ventricular < 0.5 and beat.readable > _LEAST_READABLE
            # The interval after an ectopic beat says nothing of breathing either.
            if is_ordinary and self._last_was_ordinary and beat.rr_s and beat.rr_trusted:
                self._make_room(beat.channel)
                _measure(beat.shape, beat.time_s, beat.rr_s, self._rows, self._count)
                self._count += 1
            self._last_was_ordinary = is_ordinary

    def _make_room(self, channel: int) -> None:
        if channel != self._channel:
            self._count, self._channel = 0, channel
        elif self._count == len(self._rows):
            self._count //= 2
            self._rows[: self._count] = self._rows[self._count :]
