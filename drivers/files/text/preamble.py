"""What the lines above the samples say: the columns' names and units, and the sample rate."""

import json
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace

from drivers.errors import InputError
from drivers.files.channels import Signal, with_unique_names, words
from drivers.files.text.cells import bare, kind_of, split_line
from drivers.files.text.layout import Layout, is_comment
from drivers.files.units import OTHER_UNIT, seconds_per, voltage_power

_FIGURE = r"(?<![\d.])(\d{1,6}(?:[.,]\d{1,15})?)"
_HERTZ = r"(k?hz\b|hert[sz]|herc|sps\b|samples ?(?:/|per) ?s|гц|герц|ヘルツ|赫|헤르츠|هرتز|הרץ|เฮิรตซ์|χερτζ)"
_RATE_WORDS = (
    r"sampl\w*[ _-]?(?:rate|freq)|\b(?:fs|sr|srate|sfreq)\b|^\W*(?:rate|frequency)|abtast|messrate|chantillon"
    r"|muestr|campionament|amostragem|bemonster"
)
_NOT_THE_RATE = re.compile(
    r"filt|notch|pass|band|cut.?off|\b[hl]pf?\b|mains|power|\bacc|gyro|\d ?(?:-|–|to) ?\d+ ?hz"
)
_INTERVAL = re.compile(
    rf"(?:interval|period)\W{{1,9}}{_FIGURE} ?(\w+)|{_FIGURE} ?(\w+)/sample",
)
# The title of the Movesense logger: the date, the time and the rate, with nothing between them.
_MOVESENSE_TITLE = re.compile(r"ecg\s+(?:\d\d\.\d\d\.\d\d){2}(\d{3})\b")
_BRACKETED = re.compile(r" ?[(\[]([^()\[\]]*)[)\]]")
_SUFFIXED = re.compile(r".*(?:_|/|, ?| in |[ -](?=\S\S))([^\s_/]+)")
_UNIT_WORD = re.compile(r"uni[td]\w{0,4}|e[ie]nhei[td]|enhe[td]")
_NO_UNIT = re.compile(r"no.units?|none|adu|adc|counts?|raw|lsb|a\.?u\.?|-|n/a|h+:mm:ss.*")


@dataclass(frozen=True, slots=True)
class Preamble:
    columns: list[Signal]
    rate_hz: float | None
    header_lines: frozenset[str]  # to know them when they come again


def read_preamble(lines: Sequence[str], layout: Layout) -> Preamble:
    above = [line.strip("\n ")[:20_000] for line in lines[: layout.first_row] if line.strip(' \t,;|"')]
    names, units, used = _header_rows(above, layout)
    notes = [line for line in above if line not in used]
    if layout.delimiter == "," and 1 < len(names) < _needed_width(layout) - 1:
        raise InputError(
            f"the header has {len(names)} columns and the rows have {len(layout.kinds)}: "
            "if the commas are also decimal marks, save the table with semicolons"
        )
    width = max(len(layout.kinds), len(names))
    padded = zip([*names, *[""] * width][:width], [*units, *[""] * width][:width], strict=True)
    columns = _from_opensignals(notes) or [_column(name, unit) for name, unit in padded]
    columns += [Signal("")] * (width - len(columns))
    if unit := _stated_unit(notes) or _unit_of_known_app(columns, notes, lines[layout.first_row :][:200]):
        columns = [column if column.unit else replace(column, unit=unit) for column in columns]
    return Preamble(with_unique_names(columns), _stated_rate_hz(notes, names), frozenset(above))


def _needed_width(layout: Layout) -> int:
    return 1 + max(at for at, kind in enumerate(layout.kinds) if kind in ("number", "clock"))


def _header_rows(above: Sequence[str], layout: Layout) -> tuple[list[str], list[str], set[str]]:
    """The names, the units, and the lines that they came from."""
    names: list[str] = []
    units: list[str] = []
    used = set()
    width = _needed_width(layout)
    for line in reversed(above[-6:]):
        cells = _header_cells(line, layout)
        if not cells or (is_comment(line) and len(cells) < width):
            continue
        if not _is_header(line, cells, width, len(layout.kinds)):
            if layout.delimiter is None or names or not _rates_in(line):
                break
            continue
        if not units and not names and _is_unit_row(cells):
            units = cells
        elif not names or (len(cells) >= width and len(set(cells)) > len(set(names))):
            names = cells
        else:
            break
        used.add(line)
        if len(set(names)) >= min(width, 3):
            break
    # R leaves the column of row numbers without a name.
    return (["", *names] if len(names) == width - 1 > 1 else names or units), units, used


def _header_cells(line: str, layout: Layout) -> list[str]:
    text = line.lstrip("#%/ ") if is_comment(line) else line
    if layout.delimiter == " ":
        cells = re.findall(r"(?:\"[^\"]*\"|'[^']*'|\S+)(?: +[(\[][^)\]]*[)\]](?=\s|$))?", text)
        # Names with spaces in them are told apart by wider spaces, or by ending in a unit.
        splits = (re.split(between, text.strip()) for between in (r"\s{2,}|\t", r"(?<=[)\]])\s+"))
        cells = next((split for split in splits if len(split) == len(layout.kinds)), cells)
    else:
        cells = split_line(text, layout.delimiter)
    cells = [bare(cell) for cell in cells]
    while cells and not cells[-1].strip("-=_"):
        cells.pop()
    return cells


def _is_header(line: str, cells: Sequence[str], width: int, columns: int) -> bool:
    if any(kind_of(cell) in ("number", "clock") for cell in cells) or line.lower().strip('"').startswith(
        "sep="
    ):
        return False
    if len(cells) <= 3 and any(_UNIT_WORD.fullmatch(cell.lower()) for cell in cells) and _stated_unit([line]):
        return False
    if width == 1 and not (len(cells) == columns > 1 and "ecg" in line.lower()):
        # Any line would fit, so titles and `key,value` lines must be told by their look
        label = _BRACKETED.sub("", cells[0])
        return len(cells) == 1 and len(label.split()) <= 3 and not re.search("[,;:=\t]", label)
    return len(cells) >= 2 and "{" not in line


def _is_unit_row(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return sum(_is_unit(cell.strip("()[]")) for cell in filled) > len(filled) / 2 and not any(
        re.search("e[ck]g", cell.lower()) for cell in filled
    )


def _is_unit(text: str) -> bool:
    lower = text.lower()
    return (
        voltage_power(text) is not None
        or seconds_per(text) is not None
        or bool(OTHER_UNIT.fullmatch(lower) or _NO_UNIT.fullmatch(lower))
    )


def _column(label: str, unit: str) -> Signal:
    label = " ".join(unicodedata.normalize("NFKC", label[:200]).split())
    for bracket in _BRACKETED.finditer(label):
        if _is_unit(bracket[1]):
            return Signal(label.replace(bracket[0], "") or label, bracket[1])
    if unit:
        return Signal(label, unit.strip("()[]"))
    suffix = found[1] if (found := _SUFFIXED.fullmatch(label)) else ""
    ending = words(label).split()[1:]
    for text in (
        label if len(label) > 1 or label in "sS" else "",
        suffix,
        *ending[-1:],
        "".join(ending[-2:]),
    ):
        if seconds_per(text) is not None or (
            voltage_power(text) is not None and (len(text) > 1 or text == suffix)
        ):
            return Signal(label, text)
    return Signal(label)


def _from_opensignals(notes: Sequence[str]) -> list[Signal]:
    """Its header is one line of JSON, which names the columns and the sensor on each analogue input."""
    for line in notes:
        if '"column"' in line and "{" in line:
            try:
                devices = json.loads(line[line.index("{") : line.rindex("}") + 1]).values()
                columns = []
                for device in sorted(devices, key=lambda device: device.get("position", 0)):
                    sensors = dict(zip(device["label"], device["sensor"], strict=False))
                    for name in device["column"]:
                        sensor = str(sensors.get(name, "digital"))
                        is_known = not sensor.upper().startswith(("RAW", "CUSTOM"))
                        columns.append(Signal(str(name), sensor=sensor if is_known else ""))
            except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
                continue
            return columns
    return []


def _stated_unit(notes: Sequence[str]) -> str:
    """From a line like `Unit,µV`, in any language. The last wins: a name, which comes first, may be `MV`."""
    for line in reversed(notes):
        parts = [part for part in map(bare, re.split(r"[,;:=\t|]", line)) if part]
        for part in parts if 2 <= len(parts) <= 3 else ():
            # A lone V may be a name's initial or a lead.
            if voltage_power(part) is not None and (len(part) > 1 or _UNIT_WORD.search(line.lower())):
                return part
    return ""


def _unit_of_known_app(columns: Sequence[Signal], notes: Sequence[str], rows: Sequence[str]) -> str:
    if any("openbci" in line.lower() for line in notes):
        return "uV"
    # ECGLogger, for the Polar H10, writes millivolts. Whole numbers under its header would be something else.
    is_small = any(re.search(r"(?<!\d)0[.,]\d|\d[eE]-\d", row) for row in rows)
    return (
        "mV"
        if {"time", "ecg", "hr", "rr"} <= {column.name.lower() for column in columns} and is_small
        else ""
    )


def _stated_rate_hz(notes: Sequence[str], names: Sequence[str]) -> float | None:
    """A line that calls it the rate wins; a bare figure in hertz counts if there is no other."""
    found = [rate for line in (*notes, *names) for rate in _rates_in(line)]
    rates = {rate_hz for rate_hz, is_named in found if is_named} or {rate_hz for rate_hz, _ in found}
    return rates.pop() if len(rates) == 1 else None


def _rates_in(line: str) -> list[tuple[float, bool]]:
    text = " ".join(line[:2000].lower().split())
    if title := _MOVESENSE_TITLE.search(text):
        return [(float(title[1]), True)]
    if named := re.search(rf"(?:{_RATE_WORDS})\D{{0,30}}{_FIGURE} ?(khz)?", text):
        is_other = re.search(r"\b(?:acc|gyro|ppg|imu)", text[: named.start()])
        return [] if is_other else [(_rate(named[1], named[2]), True)]
    if interval := _INTERVAL.search(text):
        figure, unit = filter(None, interval.groups())
        period_s = float(figure.replace(",", ".")) * (seconds_per(unit) or 0)
        return [(round(1 / period_s, 4), True)] if 0 < period_s <= 0.01 else []
    if _NOT_THE_RATE.search(text):
        return []
    rates = [_rate(figure, unit) for figure, unit in re.findall(rf"{_FIGURE} ?{_HERTZ}", text)]
    return [(rate_hz, False) for rate_hz in rates if rate_hz >= 100]


def _rate(figure: str, unit: str | None) -> float:
    value = float(figure.replace(",", "."))
    # No ECG is sampled at 1.000 Hz, so that mark separates thousands.
    is_thousands = unit == "khz" or re.fullmatch(r"\d[.,]\d{3}", figure)
    return round(value * 1000, 6) if is_thousands else value
