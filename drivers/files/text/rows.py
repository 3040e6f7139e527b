"""Lines of a table -> arrays. numpy reads a regular piece at once; any other is read cell by cell."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from drivers.files.text.cells import (
    bare,
    has_thousands,
    read_clock,
    read_number,
    read_whole_number,
    split_line,
)
from drivers.files.text.layout import Layout, is_comment

Reader = Callable[[str], float]


def cell_readers(lines: Sequence[str], layout: Layout, width: int) -> dict[int, Reader]:
    """How each column that holds no text is read."""
    rows = [split_line(line, layout.delimiter) for line in lines[:: len(lines) // 1500 + 1]]
    readers: dict[int, Reader] = {}
    for at, kind in enumerate([*layout.kinds, *["missing"] * width][:width]):
        if kind == "clock":
            readers[at] = read_clock
        elif kind != "text":
            is_whole = has_thousands([row[at] for row in rows if at < len(row)])
            readers[at] = read_whole_number if is_whole else read_number
    return readers


class RowParser:
    def __init__(self, layout: Layout, readers: dict[int, Reader], header_lines: frozenset[str]) -> None:
        self._delimiter = layout.delimiter
        self._readers = readers
        self._header_lines = header_lines
        self.odd_lines = 0
        self.first_odd_line = ""

    def parse(self, text: str) -> NDArray[np.float64]:
        """(columns, rows), in the order of the readers."""
        try:
            return self._parse_at_once(text)
        except ValueError:
            rows = [row for line in text.split("\n") if (row := self._parse_line(line)) is not None]
            return np.array(rows, np.float64).reshape(-1, len(self._readers)).T

    def _parse_at_once(self, text: str) -> NDArray[np.float64]:
        if "#" in text or "%" in text or "//" in text:
            raise ValueError("comments")
        if self._delimiter != ",":
            text = text.replace(",", ".")
        lines = list(filter(None, text.split("\n")))
        if not text.strip():
            raise ValueError("no rows")
        values = np.loadtxt(
            lines,
            delimiter={" ": None, None: "\x1f"}.get(self._delimiter, self._delimiter),
            usecols=list(self._readers),
            converters={at: reader for at, reader in self._readers.items() if reader is not read_number},
            comments=None,
            quotechar='"',
            ndmin=2,
        )
        if len(values) != len(lines) or np.isnan(values).all(axis=1).any():
            raise ValueError("an open quote has joined lines, or a row is empty")
        return values.T

    def _parse_line(self, line: str) -> list[float] | None:
        cells = split_line(line, self._delimiter)
        try:
            row = [reader(cells[at]) for at, reader in self._readers.items()]
        except (ValueError, IndexError):
            return self._parse_odd_line(line, cells)
        if row[0] != row[0] or not cells[0][-1:].isdigit() or cells[0][0] in "#%/":
            return None if self._is_filler(line, cells) else row
        return row

    def _parse_odd_line(self, line: str, cells: Sequence[str]) -> list[float] | None:
        """A garbled value is a missing sample; a line of words is none."""
        if self._is_filler(line, cells):
            return None
        row, garbled = [], []
        for at, reader in self._readers.items():
            try:
                row.append(reader(cells[at]) if at < len(cells) else math.nan)
            except ValueError:
                row.append(math.nan)
                garbled.append(at)
        is_words = any(map(str.isalpha, cells[0])) and (
            all(map(math.isnan, row)) or (garbled[:1] == [0] and len(garbled) < len(row))
        )
        if garbled or is_words:
            self.odd_lines += 1
            self.first_odd_line = self.first_odd_line or line[:60]
        return None if is_words else row

    def _is_filler(self, line: str, cells: Sequence[str]) -> bool:
        # `""` alone is how pandas writes a missing value in a table of one column.
        is_empty = not any(map(bare, cells)) and (line != '""' or len(cells) > 1)
        return is_empty or is_comment(line) or line.strip(" ") in self._header_lines
