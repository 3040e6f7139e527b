"""What the lines above the samples say: the columns' names and units, and the sample rate."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from drivers.errors import InputError
from drivers.files.channels import BRACKETED, Signal, labelled, with_unique_names
from drivers.files.text.apps import App, find_app
from drivers.files.text.cells import VALUE_KINDS, bare, kind_of, split_line
from drivers.files.text.layout import Layout, is_comment
from drivers.files.text.stated import (
    UNIT_WORD,
    rate_under_a_start_time,
    rates_in,
    stated_rate_hz,
    stated_unit,
)
from drivers.files.units import is_unit, seconds_per, voltage_power

_NUMBERS = re.compile(r"(?:[-+\d.,;|\s\"]|e(?=[-+\d])|samples?\b)*\d(?:[,;|\s\"]|samples?\b)*", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Header:
    columns: list[Signal]
    app: str
    rate_hz: float | None
    is_rate_inferred: bool  # from a bare number, by its place
    lines: frozenset[str]  # to know them when they come again
    warnings: list[str]


def read_header(lines: Sequence[str], layout: Layout) -> Header:
    above = [line.strip("\n ")[:20_000] for line in lines[: layout.first_row] if line.strip(' \t,;|"')]
    app, first_rows = find_app(above), lines[layout.first_row :][:200]
    numbers = [line for line in above if _NUMBERS.fullmatch(line[:300])]
    worded = [line for line in above if line not in numbers]
    names, units, used = _header_rows(worded, layout)
    notes = [line for line in worded if line not in used]
    titles = app.titles(above) if app.titles else []
    if layout.separator == "," and 1 < len(names) < _needed_width(layout) - 1 and not titles:
        raise InputError(
            f"the header has {len(names)} columns and the rows have {len(layout.kinds)}: "
            "if the commas are also decimal marks, save the table with semicolons"
        )
    width = max(len(layout.kinds), len(names))
    padded = zip([*names, *[""] * width][:width], [*units, *[""] * width][:width], strict=True)
    columns = [labelled(name, unit) for name, unit in padded]
    if titles:
        columns = _with_titles(columns, titles, first_rows[0], layout)
    columns = _as_the_app_means(columns, app, "" if titles else stated_unit(notes), first_rows)
    rate_hz = stated_rate_hz(notes, names)
    if app.rate and (found := re.search(app.rate, "\n".join(above))):
        rate_hz = float(found[1])
    guess_hz = None if rate_hz else rate_under_a_start_time(numbers)
    # Right above the samples, they might have been samples themselves.
    is_unexplained = numbers and above[-1] in numbers and not (guess_hz or titles)
    warnings = [f"the row {above[-1][:60]!r} is taken for a header, not a sample"] if is_unexplained else []
    return Header(
        with_unique_names(columns), app.name, rate_hz or guess_hz, bool(guess_hz), frozenset(worded), warnings
    )


def _with_titles(
    columns: Sequence[Signal], titles: Sequence[Signal], row: str, layout: Layout
) -> list[Signal]:
    """The channels come last in a row, after whatever tells the time and before any comment."""
    cells = split_line(row.partition("#")[0].rstrip(" \t,;|"), layout.separator)
    first = max(len(cells) - len(titles), 0)
    leading = [column if "=" not in column.name else Signal("time") for column in columns[:first]]
    return [*leading, *titles, *[Signal("")] * (len(columns) - first - len(titles))]


def _as_the_app_means(columns: Sequence[Signal], app: App, unit: str, rows: Sequence[str]) -> list[Signal]:
    if not unit and any(re.search(app.unit_if, row) for row in rows):
        unit = app.unit
    return [
        replace(
            column,
            unit=column.unit or unit,
            sensor="ECG" if app.ecg and column.name.lower() == app.ecg else column.sensor,
        )
        for column in columns
    ]


def _needed_width(layout: Layout) -> int:
    return 1 + max(at for at, kind in enumerate(layout.kinds) if kind in VALUE_KINDS)


def _header_rows(above: Sequence[str], layout: Layout) -> tuple[list[str], list[str], set[str]]:
    """The names, the units, and the lines that they came from."""
    names: list[str] = []
    units: list[str] = []
    used = set()
    nameless = 0  # columns at the end that have a cell in the header, but no name
    width = _needed_width(layout)
    for line in reversed(above[-6:]):
        cells = _header_cells(line, layout)
        if not cells or (is_comment(line) and len(cells) < width):
            continue
        is_full_width = len(split_line(line, layout.separator)) == len(layout.kinds)
        if is_full_width and len(cells) == 1 < width and is_unit(cells[0]) and not (names or units):
            units = cells  # only the first column has one
            used.add(line)
            continue
        if not _is_header(line, cells, width, len(layout.kinds)):
            if layout.separator is None or names or not (rates_in(line) or stated_unit([line])):
                break
            continue
        if not units and not names and _is_unit_row(cells):
            units = cells
        elif not names or (len(cells) >= width and len(set(cells)) > len(set(names))):
            names = cells
        else:
            break
        used.add(line)
        if names is cells and is_full_width:
            nameless = width - len(names)
        if len(set(names)) >= min(width, 3):
            break
    names = [*names, *[""] * nameless]
    # R leaves the column of row numbers without a name.
    return (["", *names] if len(names) == width - 1 > 1 else names or units), units, used


def _header_cells(line: str, layout: Layout) -> list[str]:
    text = line.lstrip("#%/ ") if is_comment(line) else line
    if layout.separator == " ":
        cells = re.findall(r"(?:\"[^\"]*\"|'[^']*'|\S+)(?: +[(\[][^)\]]*[)\]](?=\s|$))?", text)
        # Names with spaces in them are told apart by wider spaces, or by ending in a unit.
        splits = (re.split(between, text.strip()) for between in (r"\s{2,}|\t", r"(?<=[)\]])\s+"))
        cells = next((split for split in splits if len(split) == len(layout.kinds)), cells)
    else:
        cells = split_line(text, layout.separator)
    cells = [bare(cell) for cell in cells]
    while cells and not cells[-1].strip("-=_"):
        cells.pop()
    return cells


def _is_header(line: str, cells: Sequence[str], width: int, columns: int) -> bool:
    if any(kind_of(cell) in ("number", "clock") for cell in cells) or line.lower().strip('"').startswith(
        "sep="
    ):
        return False
    if len(cells) <= 3 and any(UNIT_WORD.fullmatch(cell.lower()) for cell in cells) and stated_unit([line]):
        return False
    if width == 1 and not (len(cells) == columns > 1 and "ecg" in line.lower()):
        # Any line would fit, so titles and `key,value` lines must be told by their look
        label = BRACKETED.sub("", cells[0])
        return len(cells) == 1 and len(label.split()) <= 3 and not re.search("[,;:=\t]", label)
    return len(cells) >= 2 and "{" not in line


def _is_unit_row(cells: Sequence[str]) -> bool:
    filled = [labelled("", cell).unit for cell in cells if cell]
    if any(re.search("e[ck]g", cell.lower()) for cell in filled):
        return False
    # Beside a time's unit and a voltage, a word that we do not know is a unit too.
    has_both = any(map(seconds_per, filled)) and any(voltage_power(cell) for cell in filled)
    return has_both or sum(map(is_unit, filled)) > len(filled) / 2
