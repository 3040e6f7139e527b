"""Columns -> a recording: the time column, the ECG and the acceleration, then the rate and the gaps."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from drivers.errors import InputError
from drivers.files.acceleration import find_axes, open_accelerometer
from drivers.files.channels import Signal, choose_channels, is_named_ecg, listed
from drivers.files.columns.counter import SampleCounter, find_counter
from drivers.files.columns.rows import ABSENT, fills_the_holes, has_value, is_sparse, own_rows
from drivers.files.columns.signs import with_signs
from drivers.files.columns.time_column import (
    TimeColumn,
    find_time_column,
    is_time_name,
    rate_in_a_column,
    spans_the_rows,
    time_of_sensor,
)
from drivers.files.columns.timeline import find_pace
from drivers.files.columns.timing import Timed, time_beside, time_ecg
from drivers.files.recording import Hints, Origin, Recording
from drivers.files.track import Pieces, Samples, Track

PREVIEW_ROWS = 20_000
# Channels on rows of their own may differ by so many, as where the file ends between them.
_UNPAIRED_ROWS = 3


@dataclass(frozen=True, slots=True)
class Columns:
    signals: Sequence[Signal]
    preview: Mapping[int, Samples]  # the first rows of each column that holds numbers or times
    read: Callable[[Sequence[int]], Pieces]  # all rows of these columns
    origin: Origin  # its rate is the stated one
    rate_hz: float | None = None  # as stated
    clocks: Collection[int] = ()  # the columns that hold a time of day
    has_times: bool = True  # false where the stamps are known to say nothing about the samples


def open_columns(columns: Columns, hints: Hints) -> Recording:
    found = None if columns.rate_hz else rate_in_a_column(columns.signals, columns.preview)
    if found:
        origin = replace(columns.origin, rate_source=f"from the column {columns.signals[found[0]].name!r}")
        columns = replace(columns, rate_hz=found[1], origin=origin)
    return _Reading(columns, hints, found[0] if found else None).recording()


class _Reading:
    def __init__(self, columns: Columns, hints: Hints, rate_at: int | None) -> None:
        self._columns, self._hints = columns, hints
        preview = columns.preview
        self._time = self._find_time(preview)
        self._signals = [self._with_fault(at, signal) for at, signal in enumerate(columns.signals)]
        self._ecg, self._warnings = choose_channels(
            self._signals, hints.channels, lambda at: preview[at][preview[at] != ABSENT]
        )
        counts = {at: int(np.sum(preview[at] != ABSENT)) for at in self._ecg}
        if min(counts.values()) < max(counts.values()) / 2:
            self._keep_the_longest(counts)
        is_own, filled = preview[self._ecg[0]] != ABSENT, self._filled(self._ecg)
        is_shared = is_sparse(filled) or any(fills_the_holes(column, filled) for column in preview.values())
        self._skips_empty = bool(self._time) and is_own.all() and is_shared
        self._ecg_rows = filled if self._skips_empty else is_own
        if not self._ecg_rows.all():
            self._time = self._find_time({at: column[self._ecg_rows] for at, column in preview.items()})
        if not (hints.rate_hz or columns.rate_hz or (self._time and self._time.unit_s)):
            raise self._no_rate()
        axes = [at for at in find_axes(self._signals) if at in preview]
        self._acc_time = self._time and time_of_sensor(columns.signals, preview, axes, self._time)
        times = [time.position for time in (self._time, self._acc_time) if time]
        self._counter = self._find_counter()
        checks = [at for at in (self._counter.position if self._counter else None, rate_at) if at is not None]
        self._sensors = [*self._ecg, *axes]
        self._positions = list(dict.fromkeys([*times, *self._sensors, *checks]))
        self._pieces = columns.read(self._positions)
        if rate_at is not None and not hints.rate_hz:
            self._check_one_rate(rate_at)
        self._mend_signs()
        self._count_rows()

    def recording(self) -> Recording:
        if not any(self._values[at] for at in self._ecg):
            raise InputError(
                f"the column {self._signals[self._ecg[0]].name!r} is empty: export the recording again"
            )
        if not self._can_pair(self._ecg):
            self._keep_the_longest(self._own)
        if self._time and self._stamped_until < 0.5 * self._ecg_until:
            self._time = None  # a list beside the samples, which only now is seen to end early
        if not (self._time or self._counter):
            self._warn_of_unused_times()
        axes = find_axes(self._signals)
        riding = axes if axes and self._rides_on_the_ecg(axes) else []
        ecg = self._timed_ecg([*self._ecg, *riding])

        def track_of(axes: list[int]) -> Track:
            return ecg.track.only(slice(len(self._ecg), None)) if riding else self._track_beside(ecg, axes)

        accelerometer = open_accelerometer(self._signals, track_of)
        origin = replace(ecg.origin, rows_used_share=self._used_rows / self._rows)
        track = ecg.track.only(slice(len(self._ecg)))
        return Recording(track, origin, self._hints, self._warnings + ecg.warnings, accelerometer)

    def _warn_of_unused_times(self) -> None:
        columns = self._columns
        for at, stamps in columns.preview.items() if columns.has_times else ():
            is_time = at in columns.clocks or is_time_name(columns.signals[at])
            steps = np.diff(stamps[has_value(stamps)])
            # A length of time, such as the last interval between beats, stays for many rows.
            moves_on = np.sum(steps != 0) > stamps.size / 2
            if is_time and moves_on and np.any(steps < 0):
                self._warnings.append(
                    f"{columns.signals[at].name!r} steps back too often to be used, so the rows are read in "
                    "the file's order, without gaps: sort them, or give each recording a file of its own"
                )
                return

    def _keep_the_longest(self, counts: Mapping[int, int]) -> None:
        named = listed([self._signals[at] for at in self._ecg])
        self._ecg = [max(self._ecg, key=counts.__getitem__)]
        self._warnings.append(f"{named} differ in length, so one is analysed: choose with --channel")

    def _find_time(self, preview: Mapping[int, Samples]) -> TimeColumn | None:
        columns = self._columns
        if not columns.has_times:
            return None
        time = find_time_column(
            columns.signals, preview, columns.clocks, self._hints.rate_hz or columns.rate_hz
        )
        for at, stamps in preview.items() if time is None else ():
            if (at in columns.clocks or is_time_name(columns.signals[at])) and find_pace(stamps[::-1]):
                raise InputError(f"{columns.signals[at].name!r} runs backwards: sort the rows, oldest first")
        return time

    def _find_counter(self) -> SampleCounter | None:
        columns, own = self._columns, self._ecg_rows
        taken = [*self._ecg, *columns.clocks, *([self._time.position] if self._time else [])]
        # A count that other sensors' rows have too is one of the table's rows, and not of the samples.
        candidates = {
            at: values[own]
            for at, values in columns.preview.items()
            if at not in taken and not has_value(values[~own]).any()
        }
        return find_counter(columns.signals, candidates) if columns.has_times else None

    def _check_one_rate(self, at: int) -> None:
        for piece in self._pieces():
            rates_hz = piece[self._positions.index(at), has_value(piece[self._positions.index(self._ecg[0])])]
            if (others := rates_hz[has_value(rates_hz) & (rates_hz != self._columns.rate_hz)]).size:
                raise InputError(
                    f"the column {self._signals[at].name!r} changes from {self._columns.rate_hz:g} to "
                    f"{others[0]:g} Hz: save each recording in a file of its own, or give --rate"
                )

    def _mend_signs(self) -> None:
        self._pieces, mended = with_signs(self._pieces, [self._positions.index(at) for at in self._ecg])
        self._warnings += [
            f"{self._signals[self._positions[row]].name} wraps round at {bits} bits, "
            "as signed samples do when saved as unsigned: it is read unwrapped"
            for row, bits in mended.items()
        ]

    def _with_fault(self, at: int, signal: Signal) -> Signal:
        if (self._time and at == self._time.position) or at in self._columns.clocks:
            return replace(signal, fault="it holds the time or a count")
        if at not in self._columns.preview:
            return replace(signal, fault="it holds text, not numbers")
        # A column that is named for what it holds may begin or end with a long gap.
        if is_named_ecg(signal) or self._hints.channels or at in find_axes(self._columns.signals):
            return signal
        values = self._columns.preview[at]
        if not has_value(values).any():
            return replace(signal, fault="it is empty")
        is_short = not spans_the_rows(values[values != ABSENT]) and has_value(values).sum() < 1000
        return replace(signal, fault="it is a short list") if is_short else signal

    def _no_rate(self) -> InputError:
        signals = self._columns.signals
        at = next((at for at, signal in enumerate(signals) if is_time_name(signal)), None)
        if at is None:
            return InputError("no time column or stated rate: give --rate")
        if at not in self._columns.preview:
            return InputError(
                f"the column {signals[at].name!r} holds text: make it plain numbers or times, or give --rate"
            )
        return InputError(f"the column {signals[at].name!r} does not give the sample rate: give --rate")

    def _filled(self, positions: Sequence[int]) -> NDArray[np.bool_]:
        return np.asarray(has_value(np.stack([self._columns.preview[at] for at in positions])).any(axis=0))

    def _count_rows(self) -> None:
        own, values = np.zeros((2, len(self._positions)), np.int64)
        sensors = [self._positions.index(at) for at in self._sensors]
        self._rows = self._used_rows = self._stamped_until = self._ecg_until = 0
        for piece in self._pieces():
            filled = has_value(piece)
            own += np.sum(piece != ABSENT, axis=1)
            values += filled.sum(axis=1)
            # An empty cell on the ECG's own row is used too, as a lost sample.
            is_ecg = (piece[self._positions.index(self._ecg[0])] != ABSENT) & (not self._skips_empty)
            self._used_rows += int(np.sum(is_ecg | filled[sensors].any(axis=0)))
            ends = [self._rows + row.size - int(np.argmax(row[::-1])) if row.any() else 0 for row in filled]
            self._stamped_until = max(self._stamped_until, ends[0])
            self._ecg_until = max(self._ecg_until, ends[self._positions.index(self._ecg[0])])
            self._rows += piece.shape[1]
        self._own = dict(zip(self._positions, own.tolist(), strict=True))
        self._values = dict(zip(self._positions, values.tolist(), strict=True))

    def _can_pair(self, positions: Sequence[int]) -> bool:
        return int(np.ptp([self._own[at] for at in positions])) <= _UNPAIRED_ROWS

    def _rides_on_the_ecg(self, axes: Sequence[int]) -> bool:
        """Whether the acceleration is on each of the ECG's rows, and so at its rate."""
        if any(self._signals[at].fault for at in axes) or self._acc_time:
            return False
        if any(self._own[at] != self._own[self._ecg[0]] for at in axes):
            return False
        filled = self._filled(axes[:1])
        on_ecg_rows = np.flatnonzero(filled[self._ecg_rows])
        return on_ecg_rows.size >= 0.9 * filled.sum() and (
            on_ecg_rows.size < 2 or np.median(np.diff(on_ecg_rows)) == 1
        )

    def _stamped(self, time: TimeColumn | None, positions: Sequence[int]) -> Iterator[Samples]:
        """Without a time column, the count of the ECG's rows stands in for one."""
        count = 0
        for piece in self._pieces():
            if time:
                stamps = piece[self._positions.index(time.position)]
            else:
                stamps = count + np.cumsum(piece[self._positions.index(self._ecg[0])] != ABSENT) - 1.0
                count = stamps[-1] + 1 if stamps.size else count
            yield np.vstack([stamps, piece[[self._positions.index(at) for at in positions]]])

    def _timed_ecg(self, positions: Sequence[int]) -> Timed:
        columns, time, counter = self._columns, self._time, self._counter
        read = [*positions, counter.position] if counter else positions

        def stamped() -> Iterator[Samples]:
            for piece in self._stamped(time, read):
                if counter:  # it goes with the ECG's rows
                    piece[-1] = np.where(piece[1] == ABSENT, ABSENT, piece[-1])
                yield piece

        def pieces() -> Iterator[Samples]:
            return own_rows(stamped(), len(self._ecg) if self._skips_empty else 0)

        signals, given_hz = [self._signals[at] for at in positions], self._hints.rate_hz
        if ecg := time_ecg(signals, pieces, time, counter, columns.rate_hz, given_hz, columns.origin):
            return ecg
        raise self._no_rate()

    def _track_beside(self, ecg: Timed, axes: Sequence[int]) -> Track:
        signals, time = [self._signals[at] for at in axes], self._acc_time or self._time
        if not self._can_pair(axes):
            raise InputError(f"{listed(signals)} differ in length")
        skips_empty = self._own[axes[0]] == self._rows
        return time_beside(ecg, signals, lambda: own_rows(self._stamped(time, axes), 3 * skips_empty), time)
