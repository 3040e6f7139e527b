"""Several samples on a line, as a list in one cell or spread over the columns -> one sample a line."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from drivers.files.channels import is_counter
from drivers.files.columns.time_column import is_rate_name
from drivers.files.text.cells import bare, split_line
from drivers.files.track import Samples

_BRACKETS = "[](){}"
_UNQUOTED_LIST = re.compile(r"(?<![\"'\[\w])(\[[-+\d.\s][^\[\]\"]*\])(?![\"'\]])")
_VALUE = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|nan|null|none", re.IGNORECASE)
_PROBES = 40
_FEWEST_SPREAD = 8
_MOST_CHANNELS = 32
# A row with so many samples, beside its own rate, is a recording and no packet.
WHOLE_RECORDING_SAMPLES = 2500


@dataclass(frozen=True, slots=True)
class Packets:
    separator: str
    lists: tuple[int, ...] = ()  # the cells that hold one
    spread: range = range(0)  # or the columns that hold the samples of one channel
    are_channels: bool = False  # a list holds one sample of each channel
    are_recordings: bool = False

    def count_recordings(self, texts: Iterable[str]) -> int:
        lines = (line for text in texts for line in text.split("\n")) if self.are_recordings else ()
        return sum(len(self._rows(line)) > 1 for line in lines)

    def unpack(self, texts: Iterable[str]) -> Iterator[str]:
        has_begun = False
        for text in texts:
            lines = []
            for line in text.split("\n"):
                rows = self._rows(line)
                if self.are_recordings and len(rows) > 1:
                    # No interval may be measured from one recording into the next.
                    lines += [self._row(line, "nan")] * has_begun
                    has_begun = True
                lines += rows
            yield "\n".join(lines)

    def _rows(self, line: str) -> list[str]:
        cells, join = _split(line, self.separator), self.separator.join
        if self.spread:
            return self._spread_rows(line, cells)
        lists = {at: _list(cells[at]) for at in self.lists if at < len(cells)}
        if self.are_channels:
            return (
                [join(join(lists.get(at) or [cell]) for at, cell in enumerate(cells))]
                if any(lists.values())
                else []
            )
        if not any(lists.values()):
            is_empty = bool(lists) and not any(bare(cells[at]).strip(_BRACKETS) for at in lists)
            return [] if is_empty else [line]
        count = max(map(len, lists.values()))
        plain = ["" if any(mark in cell for mark in "[{") else cell for cell in cells]
        columns = [
            lists[at] if len(lists.get(at, ())) == count else [cell] * count for at, cell in enumerate(plain)
        ]
        return [join(row) for row in zip(*columns, strict=True)]

    def _spread_rows(self, line: str, cells: Sequence[str]) -> list[str]:
        leading, samples = cells[: self.spread.start], cells[self.spread.start : self.spread.stop]
        if len(samples) < 2:
            return [line]
        is_numbering = cells[-len(samples) :] == [str(at) for at in range(len(samples))]
        if is_numbering or not any(_VALUE.fullmatch(bare(cell)) for cell in samples):
            if len(samples) < len(self.spread):
                return [line]
            samples = [bare(samples[0]).rstrip("0123456789_[] ") or "sample"]  # the header
        return [self.separator.join([*leading, sample]) for sample in samples]

    def _row(self, line: str, value: str) -> str:
        cells = _split(line, self.separator)
        return self.separator.join(value if at in self.lists else cell for at, cell in enumerate(cells))


def about_recordings(count: int) -> list[str]:
    """The warning for a file of several recordings."""
    warning = (
        f"the file holds {count} recordings, which are read in its order with a gap after each, "
        "and the summary is of them all: save each in a file of its own to tell them apart"
    )
    return [warning] if count > 1 else []


def find_packets(lines: Sequence[str]) -> Packets | None:
    body = [line for line in lines if any(map(str.isdigit, line))]
    probes = body[max(0, min(len(body) // 2, len(body) - _PROBES)) :][:_PROBES]
    tables = {separator: [_split(line, separator) for line in probes] for separator in "\t;,| "}
    states_rate = any(
        is_rate_name(bare(cell)) for line in lines[:50] for cell in re.split("[\t;,|]", line[:1000])
    )
    found = chain(
        (_in_lists(rows, separator, states_rate) for separator, rows in tables.items()),
        (_in_columns(rows, separator) for separator, rows in tables.items()),
    )
    return next(filter(None, found), None)


def _in_lists(rows: Sequence[Sequence[str]], separator: str, states_rate: bool) -> Packets | None:
    lists: dict[int, list[list[str]]] = {}
    for row in rows:
        for at, cell in enumerate(row):
            is_marked = bare(cell)[:1] in "[({" or cell.strip()[:1] == '"'
            if (is_marked or len(row) > 1) and len(values := _list(cell)) >= (2 if "[" in cell else 5):
                lists.setdefault(at, []).append(values)
    sizes = {at: int(np.median([len(values) for values in found])) for at, found in lists.items()}
    if not sizes:
        return None
    longest = max(sizes, key=sizes.__getitem__)
    size, found = sizes[longest], lists[longest]
    if len(found) < 0.3 * len(rows) and size < WHOLE_RECORDING_SAMPLES:
        return None
    alike = tuple(at for at in sizes if sizes[at] == size)
    if not holds_channels(found, size):
        return Packets(separator, alike, are_recordings=states_rate and size >= WHOLE_RECORDING_SAMPLES)
    return Packets(separator, alike, are_channels=True) if any("[" in "".join(row) for row in rows) else None


def holds_channels(lists: Sequence[Sequence[str]], size: int) -> bool:
    """Whether each list has one sample of each channel, rather than a packet of one."""
    is_alike = size <= _MOST_CHANNELS and len({len(values) for values in lists}) <= 3
    return is_alike and not _runs_along(_matrix(lists, size), 1.1)


def _in_columns(rows: Sequence[Sequence[str]], separator: str) -> Packets | None:
    width = int(np.median([len(row) for row in rows])) if len(rows) > 5 else 0
    if not _FEWEST_SPREAD <= width <= 1000:
        return None
    matrix = _matrix([[bare(cell) for cell in row] for row in rows], width)
    is_sample = [
        np.unique(column).size > 1 and np.isfinite(column).mean() > 0.8 and not is_counter(column)
        for column in matrix.T
    ]
    start = next((at for at in range(width) if all(is_sample[at : at + _FEWEST_SPREAD])), width)
    stop = next((at for at in range(start, width) if not is_sample[at]), width)
    if stop - start >= _FEWEST_SPREAD and _runs_along(matrix[:, start:stop], 0.7):
        return Packets(separator, spread=range(start, stop))
    return None


def _runs_along(matrix: Samples, ratio: float) -> bool:
    """Whether the signal goes on along each row and into the next, rather than down the columns."""
    matrix = matrix[np.isfinite(matrix).all(axis=1)]
    if len(matrix) < 3:
        return False
    along, down = (np.mean(np.abs(np.diff(matrix, axis=axis))) for axis in (1, 0))
    into_next = np.mean(np.abs(matrix[1:, 0] - matrix[:-1, -1]))
    # Leads that look alike differ least of all, but then the step into the next row is as long as any down.
    return bool(along < ratio * down and into_next < min(2.5 * along, 1.2 * ratio * down))


def _matrix(rows: Sequence[Sequence[str]], width: int) -> Samples:
    numbers = [
        [float(cell) if _VALUE.fullmatch(cell) and cell[0] not in "nN" else np.nan for cell in row]
        for row in rows
        if len(row) == width
    ]
    matrix = np.array(numbers).reshape(-1, width)
    return np.where(np.abs(matrix) < 1e30, matrix, np.nan)


def _split(line: str, separator: str) -> list[str]:
    return split_line(_UNQUOTED_LIST.sub(r'"\1"', line) if "[" in line else line, separator)


def _list(cell: str) -> list[str]:
    """Its values; none if the cell is no list of numbers."""
    text = bare(cell).strip(_BRACKETS + " ,;")
    if "[" in text or "]" in text or not _VALUE.match(text.lstrip("'\"")):
        return []
    is_bracketed = bare(cell)[:1] in "[({"
    values = re.split(r" ?; ?", text.replace(",", ".")) if ";" in text else re.split(r"\s*[,|]\s*|\s+", text)
    values = [value.strip("'\"") for value in values]
    numbers = sum(bool(_VALUE.fullmatch(value)) for value in values[:50])
    return (
        values
        if numbers >= (0.8 if is_bracketed else 0.97) * len(values[:50]) and (len(values) > 1 or is_bracketed)
        else []
    )
