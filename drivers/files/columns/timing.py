"""Rows with stamps -> a track. This is the one place that decides when each sample was taken.

In order of trust:

1. A counter gives the rows' order and the samples that are lost between them (`counter`).
2. Exact stamps give the order too (`order`), and uneven ones the times to resample at (`uneven`).
3. Arrival stamps give only the mean rate, and the losses that are never caught up (`timeline`).

The rate is never guessed: with no stamps and none stated, the user is asked for it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from drivers.chunk import MIN_RATE_HZ
from drivers.errors import InputError
from drivers.files.channels import Signal
from drivers.files.columns.counter import SampleCounter, counted, in_counted_order
from drivers.files.columns.order import in_order
from drivers.files.columns.rows import has_value
from drivers.files.columns.time_column import TimeColumn, Unwrapper
from drivers.files.columns.timeline import Pace, Timeline, find_pace
from drivers.files.columns.uneven import SamplingTimes, judge_stamps, resampled
from drivers.files.recording import Origin, rates_agree
from drivers.files.track import Gaps, Pieces, Samples, Track

# Beyond this, and beyond the length of all the signal, a jump is a pause or a clock being set.
_LONGEST_LOSS_S = 120.0
_PAUSE_STANDS_AS_S = 1.0


@dataclass(frozen=True, slots=True)
class Timed:
    track: Track
    origin: Origin
    warnings: list[str]
    first_stamp: float
    period: float  # in the unit of the stamps


def time_ecg(
    signals: Sequence[Signal],
    stamped: Pieces,
    time: TimeColumn | None,
    counter: SampleCounter | None,
    stated_hz: float | None,
    given_hz: float | None,
    origin: Origin,
) -> Timed | None:
    """Each piece has the stamps first, and any counter last. None if nothing gives the rate."""
    pieces, pace = _placed(stamped, time, counter)
    unit_s, is_resampled = time.unit_s if time else None, False
    if unit_s and MIN_RATE_HZ / 2 < 1 / (pace.period * unit_s) < 1e5:
        judged = judge_stamps(pieces, pace, unit_s)
        if isinstance(judged, Pace):
            pace = judged
        elif period := _even_period(judged, unit_s, stated_hz, given_hz):
            pieces, pace, is_resampled = partial(resampled, pieces, judged, period), Pace(period, 0.0), True
    timeline = _timeline(pieces, pace)
    rate_hz, warnings = stated_hz, []
    if time and unit_s and timeline.period > 0:
        measured_hz = _rounded(1 / (timeline.period * unit_s), timeline, pace)
        measured_hz = MIN_RATE_HZ if 0.98 * MIN_RATE_HZ <= measured_hz < MIN_RATE_HZ else measured_hz
        if stated_hz and not rates_agree(stated_hz, measured_hz):
            warnings.append(f"the file states {stated_hz:g} Hz, but its times run at {measured_hz:g} Hz")
        if not stated_hz or warnings or is_resampled:
            rate_hz = measured_hz
            manner = ", resampled at those" if is_resampled else ", evened out" * bool(pace.jitter)
            origin = replace(
                origin, rate_source=f"from the times in {time.name!r}{manner}", is_rate_inferred=True
            )
    if not (rate_hz := rate_hz or given_hz):
        return None
    gaps, notes = _gaps(timeline, unit_s, given_hz or rate_hz) if timeline.period > 0 else ([], [])
    track = Track(signals, _without_stamps(pieces), timeline.rows, rate_hz, gaps)
    return Timed(track, origin, warnings + notes, timeline.origin, timeline.period)


def time_beside(ecg: Timed, signals: Sequence[Signal], stamped: Pieces, time: TimeColumn | None) -> Track:
    """Another sensor, whose stamps are on the ECG's clock."""
    pieces, _ = _placed(stamped, time, None)
    if (
        not (pace := _first_pace(pieces))
        or not (timeline := _timeline(pieces, pace)).period > 0
        or not ecg.period > 0
    ):
        raise InputError("its rows do not come at a steady rate")
    unit_s = 1 / (ecg.period * ecg.track.rate_hz)
    rate_hz = _rounded(1 / (timeline.period * unit_s), timeline, pace)
    start_s = (timeline.origin - ecg.first_stamp) * unit_s
    if not abs(start_s) < (ecg.track.rows + ecg.track.missing) / ecg.track.rate_hz + _LONGEST_LOSS_S:
        raise InputError("its times lie outside the ECG's")
    gaps, _ = _gaps(timeline, unit_s, rate_hz, ecg.track.rows / ecg.track.rate_hz)
    return Track(signals, _without_stamps(pieces), timeline.rows, rate_hz, gaps, start_s)


def _placed(stamped: Pieces, time: TimeColumn | None, counter: SampleCounter | None) -> tuple[Pieces, Pace]:
    """The rows in their true order, with the counter's losses among them, and the pace of their stamps."""
    pace = time.pace if time else Pace(1.0, 0.0)
    unwrapped = _unwrapped(stamped, time)
    if not counter:
        return lambda: in_order(unwrapped()), pace

    def pieces() -> Iterator[Samples]:
        counts_first = (np.roll(piece, 1, axis=0) for piece in unwrapped())
        if time:
            return in_order(counted(counts_first, counter, None if pace.jitter else pace.period))
        return _numbered(counted(counts_first, counter, None))

    return pieces, _first_pace(pieces) or pace


def _numbered(pieces: Iterator[Samples]) -> Iterator[Samples]:
    count = 0
    for piece in pieces:
        yield np.vstack([count + np.arange(piece.shape[1]), piece[1:]])
        count += piece.shape[1]


def _first_pace(pieces: Pieces) -> Pace | None:
    stamps = np.empty(0)
    for piece in pieces():
        if (stamps := np.concatenate([stamps, piece[0]])[:20_000]).size == 20_000:
            break
    return find_pace(stamps)


def _unwrapped(pieces: Pieces, time: TimeColumn | None) -> Pieces:
    if not (time and time.wrap):
        return pieces
    wrap, is_count = time.wrap, time.unit_s is None

    def unwrapped() -> Iterator[Samples]:
        unwrapper = Unwrapper(wrap)
        for piece in in_counted_order(pieces(), wrap[1]) if is_count else pieces():
            yield np.vstack([unwrapper.apply(piece[0]), piece[1:]])

    return unwrapped


def _without_stamps(pieces: Pieces) -> Pieces:
    return lambda: (np.where(has_value(piece[1:]), piece[1:], np.nan) for piece in pieces())


def _even_period(
    times: SamplingTimes, unit_s: float, stated_hz: float | None, given_hz: float | None
) -> float | None:
    mean_hz = 1 / (times.period * unit_s)
    if given_hz and not rates_agree(given_hz, mean_hz):
        return None  # the user says that the stamps are wrong
    rate_hz = given_hz or (stated_hz if stated_hz and rates_agree(stated_hz, mean_hz) else round(mean_hz))
    return 1 / (rate_hz * unit_s)


def _timeline(pieces: Pieces, pace: Pace) -> Timeline:
    timeline = Timeline(pace)
    for piece in pieces():
        timeline.add(piece[0])
    timeline.finish()
    return timeline


def _rounded(rate_hz: float, timeline: Timeline, pace: Pace) -> float:
    """A whole number is taken wherever the stamps cannot tell the difference."""
    doubt_rows = max(0.5, pace.jitter / timeline.period)
    is_whole = abs(rate_hz - round(rate_hz)) <= min(doubt_rows / max(timeline.rows, 1), 0.005) * rate_hz
    return float(round(rate_hz)) if is_whole else round(rate_hz, 4)


def _gaps(
    timeline: Timeline, unit_s: float | None, rate_hz: float, signal_s: float | None = None
) -> tuple[Gaps, list[str]]:
    gaps: Gaps = []
    pauses = []
    longest = max(_LONGEST_LOSS_S * rate_hz, signal_s * rate_hz if signal_s else timeline.rows)
    rows_per_unit = 1 / timeline.period
    if unit_s and rates_agree(rate_hz * unit_s, rows_per_unit):
        rows_per_unit = rate_hz * unit_s
    for row, shift in timeline.jumps:
        missing = round(shift * rows_per_unit)
        if missing > longest:
            pauses.append((row, missing))
            gaps.append((row, round(_PAUSE_STANDS_AS_S * rate_hz)))
        elif missing > 0 or unit_s is not None:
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
    if timeline.steps_back and unit_s is not None:
        often = "once" if timeline.steps_back == 1 else f"{timeline.steps_back} times"
        warnings.append(f"the time steps back {often}: the rows are read in the file's order")
    return gaps, warnings
