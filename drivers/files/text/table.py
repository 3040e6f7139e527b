"""Opens a text table: its first lines give the shape, and one pass over it the numbers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from drivers.errors import InputError
from drivers.files.channels import with_unique_names
from drivers.files.columns.reading import PREVIEW_ROWS, Columns, open_columns
from drivers.files.recording import Hints, Origin, Recording
from drivers.files.text.cells import split_line
from drivers.files.text.encoding import read_pieces, read_start, tidy
from drivers.files.text.header import read_header
from drivers.files.text.kept import KeptSamples
from drivers.files.text.layout import find_layout, is_comment
from drivers.files.text.packets import about_recordings, find_packets
from drivers.files.text.quantities import find_labels, quantities
from drivers.files.text.rows import RowParser, cell_readers, units_in_cells
from drivers.files.track import Pieces, Samples

# Gives runs of whole lines from the start, as often as it is called.
Texts = Callable[[], Iterator[str]]

_START_CHARACTERS = 1 << 21


def open_table(path: Path, hints: Hints) -> Recording:
    start = read_start(path, _START_CHARACTERS)
    if start.lstrip().startswith("<"):
        raise InputError("this is XML or HTML, not a table: export the samples as CSV or EDF")
    return _open(_Table(start, lambda: read_pieces(path)), hints)


def open_lines(texts: Texts, format_name: str, hints: Hints) -> Recording:
    """A table that another format's reader has written out as text."""
    start = ""
    for text in texts():
        if len(start := start + text) >= _START_CHARACTERS:
            break
    return _open(_Table(tidy(start), lambda: map(tidy, texts()), format_name), hints)


def _open(table: "_Table", hints: Hints) -> Recording:
    recording = open_columns(table.columns, hints)
    recording.warnings += table.warnings
    return recording


class _Table:
    def __init__(self, start: str, texts: Texts, format_name: str = "") -> None:
        self._texts = texts
        lines = _first_lines(start)
        self._packets = find_packets(lines)
        if self._packets:
            lines = _first_lines(next(self._packets.unpack(["\n".join(lines)])))
        self._layout = layout = find_layout(lines)
        self._header = header = read_header(lines, layout)
        self.warnings = list(header.warnings)
        if self._packets:
            self.warnings += about_recordings(self._packets.count_recordings(texts()))
        first_rows = lines[layout.first_row :][:PREVIEW_ROWS]
        rows = [
            split_line(line, layout.separator) for line in first_rows if line.strip() and not is_comment(line)
        ]
        units = units_in_cells(rows, layout)
        signals = [
            replace(signal, unit=units.get(at, signal.unit)) for at, signal in enumerate(header.columns)
        ]
        self._readers = cell_readers(rows, layout, len(signals), units)
        self._labels = labels = find_labels(signals, layout.kinds, rows)
        if labels:
            self._readers[labels.position] = labels.read
        values = RowParser(layout, self._readers, header.lines).parse("\n".join(first_rows))
        preview = dict(zip(self._readers, values, strict=True))
        clocks = {at for at, kind in enumerate(layout.kinds) if kind == "clock"}
        self._quantities = found = quantities(signals, labels, rows, preview, clocks)
        self.columns = Columns(
            with_unique_names([quantity.signal for quantity in found]),
            {at: one.values(preview, labels) for at, one in enumerate(found) if one.position in preview},
            self._read,
            Origin(
                format_name or (f"{header.app} text" if header.app else "text table"),
                "from the header",
                header.is_rate_inferred,
            ),
            header.rate_hz,
            [at for at, quantity in enumerate(found) if quantity.position in clocks],
            has_times=not (self._packets and self._packets.are_recordings),
        )

    def _read(self, chosen: Sequence[int]) -> Pieces:
        parser, kept = self._parser(chosen), KeptSamples(len(chosen))
        for samples in self._parsed(parser, chosen):
            kept.add(samples)
        if parser.odd_lines:
            self.warnings.append(
                f"unreadable values or lines: {parser.odd_lines}, the first in {parser.first_odd_line!r}"
            )
        return kept.pieces if kept.is_whole else lambda: self._parsed(self._parser(chosen), chosen)

    def _parser(self, chosen: Sequence[int]) -> RowParser:
        positions = [self._quantities[at].position for at in chosen]
        positions += [self._labels.position] if self._labels else []
        return RowParser(self._layout, {at: self._readers[at] for at in positions}, self._header.lines)

    def _parsed(self, parser: RowParser, chosen: Sequence[int]) -> Iterator[Samples]:
        texts, skipped = self._texts(), self._layout.first_row
        for text in self._packets.unpack(texts) if self._packets else texts:
            *above, text = text.split("\n", skipped)
            skipped -= len(above)
            columns = dict(zip(parser.positions, parser.parse(text), strict=True))
            yield np.stack([self._quantities[at].values(columns, self._labels) for at in chosen])


def _first_lines(text: str) -> list[str]:
    return text.split("\n", 2 * PREVIEW_ROWS)[: 2 * PREVIEW_ROWS]
