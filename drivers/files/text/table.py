"""Opens a text table: its first lines give the shape, and one pass over it the rate, length and gaps."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from drivers.errors import InputError
from drivers.files.channels import Signal, choose_channels
from drivers.files.recording import Gaps, Hints, Recording, Samples, rates_agree
from drivers.files.text.encoding import read_pieces, read_start
from drivers.files.text.kept import KeptSamples
from drivers.files.text.layout import find_layout
from drivers.files.text.preamble import read_preamble
from drivers.files.text.rows import RowParser, cell_readers
from drivers.files.text.time_column import (
    TimeColumn,
    Unwrapper,
    find_time_column,
    gaps_of,
    is_time_name,
    measured_rate_hz,
)
from drivers.files.text.timeline import Timeline, find_pace

_START_CHARACTERS = 1 << 21
_PREVIEW_ROWS = 20_000


def open_table(path: Path, hints: Hints) -> Recording:
    table = _Table(path, hints)
    time = table.time
    timeline = Timeline(time.pace) if time else None
    unwrapper = Unwrapper(time.wrap if time else None)
    parser = table.parser()
    kept = KeptSamples(len(table.signals))
    rows, has_values = 0, False
    for stamps, samples in table.pieces(parser):
        if timeline:
            timeline.add(unwrapper.apply(stamps))
        rows += samples.shape[1]
        has_values = has_values or bool(np.isfinite(samples).any())
        kept.add(samples)

    if not has_values:
        raise InputError(f"the column {table.signals[0].name!r} is empty: export the recording again")
    warnings, rate_hz = table.warnings, table.stated_rate_hz
    gaps: Gaps = []
    if time and timeline:
        timeline.finish()
        measured_hz = measured_rate_hz(time, timeline)
        if rate_hz and measured_hz and not rates_agree(rate_hz, measured_hz):
            warnings.append(f"the file states {rate_hz:g} Hz, but its times run at {measured_hz:g} Hz")
            rate_hz = None
        rate_hz = rate_hz or measured_hz
    if not (rate_hz := rate_hz or hints.rate_hz):
        raise table.no_rate()
    if time and timeline and timeline.period > 0:
        gaps, notes = gaps_of(time, timeline, hints.rate_hz or rate_hz)
        warnings += notes
    if parser.odd_lines:
        warnings.append(
            f"unreadable values or lines: {parser.odd_lines}, the first in {parser.first_odd_line!r}"
        )
    return Recording(
        table.signals,
        kept.pieces if kept.is_whole else lambda: (samples for _, samples in table.pieces(table.parser())),
        rows,
        rate_hz=rate_hz,
        hints=hints,
        warnings=warnings,
        gaps=gaps,
    )


class _Table:
    def __init__(self, path: Path, hints: Hints) -> None:
        self._path = path
        lines = read_start(path, _START_CHARACTERS)[0].split("\n", 2 * _PREVIEW_ROWS)[: 2 * _PREVIEW_ROWS]
        self._layout = layout = find_layout(lines)
        preamble = read_preamble(lines, layout)
        self._columns, self._header_lines = preamble.columns, preamble.header_lines
        self.stated_rate_hz = preamble.rate_hz
        first_rows = lines[layout.first_row :][:_PREVIEW_ROWS]
        self._readers = cell_readers(first_rows, layout, len(self._columns))
        values = RowParser(layout, self._readers, self._header_lines).parse("\n".join(first_rows))
        self._preview = dict(zip(self._readers, values, strict=True))

        self.time = self._find_time(self._preview, hints)
        self._chosen, self.warnings = self._choose(hints.channels)
        self.signals = [self._columns[at] for at in self._chosen]
        # Where other sensors have rows of their own, a row without ECG is not a lost sample.
        has_ecg = np.isfinite(np.stack([self._preview[at] for at in self._chosen])).sum(axis=0) > 0
        self._is_shared = bool(self.time and np.sum(has_ecg[:-1] & ~has_ecg[1:]) > 4 + has_ecg.size / 50)
        if self._is_shared:
            self.time = self._find_time({at: column[has_ecg] for at, column in self._preview.items()}, hints)
        if not (hints.rate_hz or self.stated_rate_hz or (self.time and self.time.unit_s)):
            raise self.no_rate()

    def parser(self) -> RowParser:
        positions = [*([self.time.position] if self.time else []), *self._chosen]
        return RowParser(self._layout, {at: self._readers[at] for at in positions}, self._header_lines)

    def pieces(self, parser: RowParser) -> Iterator[tuple[Samples, Samples]]:
        """The stamps, which mean nothing without a time column, and the samples."""
        for text in read_pieces(self._path, self._layout.first_row):
            values = parser.parse(text)
            if self._is_shared:
                values = values[:, np.isfinite(values[-len(self._chosen) :]).any(axis=0)]
            yield values[0], values[-len(self._chosen) :]

    def no_rate(self) -> InputError:
        at = next((at for at, column in enumerate(self._columns) if is_time_name(column)), None)
        if at is None:
            return InputError("no time column or stated rate: give --rate")
        name = self._columns[at].name
        if at not in self._readers:
            return InputError(
                f"the column {name!r} holds text: make it plain numbers or times, or give --rate"
            )
        return InputError(f"the column {name!r} does not give the sample rate: give --rate")

    def _find_time(self, preview: Mapping[int, Samples], hints: Hints) -> TimeColumn | None:
        clocks = [at for at, kind in enumerate(self._layout.kinds) if kind == "clock"]
        time = find_time_column(self._columns, preview, clocks, hints.rate_hz or self.stated_rate_hz)
        if time is None:
            for at, stamps in preview.items():
                if (at in clocks or is_time_name(self._columns[at])) and find_pace(stamps[::-1]):
                    raise InputError(
                        f"{self._columns[at].name!r} runs backwards: sort the rows, oldest first"
                    )
        return time

    def _choose(self, wanted: Sequence[str]) -> tuple[list[int], list[str]]:
        def with_fault(at: int, column: Signal) -> Signal:
            if (self.time and at == self.time.position) or self._layout.kinds[at : at + 1] == ("clock",):
                return replace(column, fault="it holds the time or a count")
            if at not in self._preview:
                return replace(column, fault="it holds text, not numbers")
            # A column named as ECG may begin with a long gap; any other is only empty.
            if not np.isfinite(self._preview[at]).any() and "ecg" not in column.name.lower():
                return replace(column, fault="it is empty")
            return column

        signals = [with_fault(at, column) for at, column in enumerate(self._columns)]
        return choose_channels(signals, wanted, self._preview.__getitem__)
