"""Nested records, as a JSON log holds them -> a table with one sample a row.

Every list of samples is a packet. Packets with the same names, labels, rate and unit make a stream, and the
ECG's stream is written out as a text table, with each packet's times and counts beside its samples.
"""

import contextlib
import functools
import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

from drivers.files.channels import Signal, is_named_ecg, is_named_otherwise, labelled, words
from drivers.files.columns.counter import is_counter_name
from drivers.files.columns.time_column import is_rate_name, is_time_name
from drivers.files.recording import Hints, Recording
from drivers.files.streams import Stream, choose_stream
from drivers.files.text.packets import WHOLE_RECORDING_SAMPLES, about_recordings, holds_channels
from drivers.files.text.table import open_lines
from drivers.files.units import is_unit

_Packet = dict[str, list[Any]]
_LABEL = re.compile(
    r"(?:(?:\w+ )?type|kind|topic|sensor|source|stream|signal|channel|lead|label|name|device|mac|serial)"
    r"(?: (?:id|name))?|(?:session|recording) (?:id|name)"
)
_NUMBERS = re.compile(r"(?:-?[\d.]+,){4,}-?[\d.]+")
_words = functools.lru_cache(maxsize=1024)(words)
_MOST_FIELDS = 200
_MOST_CHANNELS = 32
_PIECE_ROWS = 50_000
# The apps that leave the unit of their samples out, by the fields that only they have.
_MICROVOLT_APPS = (
    {"phoneTimestamp", "recordingName", "dataType"},  # Polar Recorder
    {"clientId", "sessionId", "sensorTimeStamp"},  # Polar Sensor Logger
)


@dataclass(frozen=True, slots=True)
class _Key:
    """What tells one stream from another."""

    place: tuple[str, ...] = ()  # the names of its lists
    labels: tuple[str, ...] = ()
    rate_hz: float | None = None
    unit: str = ""

    def agrees_with(self, other: "_Key") -> bool:
        is_same_rate = not (self.rate_hz and other.rate_hz) or self.rate_hz == other.rate_hz
        return is_same_rate and (not (self.unit and other.unit) or _words(self.unit) == _words(other.unit))

    def completed_by(self, other: "_Key") -> "_Key":
        return replace(self, rate_hz=self.rate_hz or other.rate_hz, unit=self.unit or other.unit)


class _Table:
    """One stream's packets, end to end."""

    def __init__(self, key: _Key) -> None:
        self.key = key
        self.columns: _Packet = {}
        self.clocks: set[str] = set()  # the columns that repeat a packet's time or count
        self.starts: list[int] = []
        self.rows = 0

    def add(self, packet: _Packet, clocks: dict[str, Any]) -> None:
        size = len(next(iter(packet.values())))
        for name, values in ({name: [value] * size for name, value in clocks.items()} | packet).items():
            column = self.columns.setdefault(name, [])
            column += [None] * (self.rows - len(column)) + values
        self.clocks |= clocks.keys() - packet.keys()
        self.starts.append(self.rows)
        self.rows += size

    def stream(self) -> Stream:
        """A number that never changes is a setting, and no signal."""
        signals = [
            labelled(name)
            for name, values in self.columns.items()
            if _role(name) != "clock" and (len(self.starts) < self.rows or len(set(values)) > 1)
        ]
        return Stream(self.key.labels, signals, self.rows if signals else 0)


class _Tables:
    """The streams so far. A rate or a unit need not be repeated on every packet."""

    def __init__(self) -> None:
        self.all: list[_Table] = []
        self._alike: dict[tuple[str, ...], list[_Table]] = defaultdict(list)

    def of(self, key: _Key) -> _Table:
        alike = self._alike[*key.place, *map(_words, key.labels)]
        table = next((table for table in reversed(alike) if table.key.agrees_with(key)), None)
        if table is None:
            alike.append(table := _Table(key))
            self.all.append(table)
        elif table.key != key:
            table.key = table.key.completed_by(key)
        return table


def open_records(records: Iterable[Any], format_name: str, hints: Hints) -> Recording:
    tables, header = _Tables(), None
    for record in records:
        header = header or _as_header(record)
        _gather(record, "", _Key(), {}, tables)
    streams = [table.stream() for table in tables.all]
    at, hints, warnings = choose_stream(streams, hints)
    table = tables.all[at]
    key = table.key.completed_by(header or _Key())
    columns = _with_channels_apart(table)
    if key.rate_hz and table.rows >= WHOLE_RECORDING_SAMPLES * len(table.starts) > WHOLE_RECORDING_SAMPLES:
        columns = _with_recordings_apart(table)
        warnings += about_recordings(len(table.starts))
    name = f"{format_name}, stream {streams[at].name}" if key.labels else format_name
    recording = open_lines(lambda: _lines(columns, key), name, hints)
    recording.warnings += warnings
    return recording


def _as_header(record: Any) -> _Key:
    """The rate and the unit of a first record that has no samples and is not about another sensor."""
    fields = dict(_fields(record, ""))
    has_samples = any(isinstance(one, list) and _is_number(one[0]) for one in fields.values())
    key, _ = _context("", fields, _Key(), {})
    return _Key() if has_samples or any(is_named_otherwise(Signal(label)) for label in key.labels) else key


def _gather(value: Any, path: str, key: _Key, clocks: dict[str, Any], tables: _Tables) -> None:
    """Adds a record's own numbers as one row, and each of its lists as a packet."""
    fields = dict(_fields(value, path))
    if isinstance(value, dict) and any(marks <= value.keys() for marks in _MICROVOLT_APPS):
        key = replace(key, unit="uV")
    lists = {name: items for name, items in fields.items() if isinstance(items, list)}
    plain = {name: one for name, one in fields.items() if name not in lists}
    packets: dict[tuple[int, _Key], tuple[_Packet, dict[str, Any]]] = {}
    for name, items in lists.items():
        own_key, own_clocks = _context(name, plain, key, clocks)
        if (packet := _as_packet(name, items)) is None:
            for item in items:
                _gather(item, name, replace(own_key, place=(name,)), own_clocks, tables)
        for title, values in (packet or {}).items():
            # Lists of one length in one record are the columns of one packet.
            packets.setdefault((len(values), own_key), ({}, own_clocks))[0][title] = values
    for (_, own_key), (packet, own_clocks) in packets.items():
        main = max(packet, key=lambda title: (_role(title) != "clock", is_named_ecg(Signal(title))))
        tables.of(replace(own_key, place=(main,))).add(packet, own_clocks)
    if row := {name: [one] for name, one in plain.items() if _role(name) == "value" and _is_number(one)}:
        own_key, own_clocks = _context(max(row, key=_is_ecg), plain, key, clocks)
        tables.of(own_key).add(row, own_clocks)


def _fields(value: Any, path: str) -> Iterator[tuple[str, Any]]:
    """Plain values and lists, each by its path. A broker's log holds each message as JSON in a text."""
    if isinstance(value, str) and value.startswith(("{", "[")):
        with contextlib.suppress(ValueError):
            value = json.loads(value)
    elif isinstance(value, str) and _NUMBERS.fullmatch(value):
        value = value.split(",")
    if isinstance(value, dict) and len(value) > _MOST_FIELDS:
        # Rows by their keys, as pandas and Firebase write them. A long number is a Unix time.
        if re.fullmatch(r"\d{10,}", next(iter(value))):
            yield "time", list(value)
        yield path or "values", list(value.values())
    elif isinstance(value, dict):
        for name, inner in value.items():
            yield from _fields(inner, f"{path}.{name}" if path else name)
    elif value != []:
        yield path or "values", value


def _context(
    path: str, plain: dict[str, Any], key: _Key, clocks: dict[str, Any]
) -> tuple[_Key, dict[str, Any]]:
    """What a record says about the samples at `path`. The field nearest to them wins."""
    clocks, labels, rate_hz, unit = dict(clocks), key.labels, key.rate_hz, key.unit
    for name in _fields_about(path, tuple(plain)):
        value, role = plain[name], _role(name)
        if role == "clock":
            clocks[name.rpartition(".")[2]] = value
        elif role == "rate" and _is_number(value) and value is not None:
            rate_hz = float(value)
        elif role == "unit" and isinstance(value, str) and is_unit(value):
            unit = value
        elif role == "label" and isinstance(value, str | int):
            labels += (str(value),)
    return _Key(key.place, labels, rate_hz, unit), clocks


@functools.lru_cache(maxsize=1024)
def _fields_about(path: str, names: tuple[str, ...]) -> list[str]:
    """Not those that are named for another sensor, such as `acc.rate` or `ppg_fs`. The nearest come last."""

    def distance(name: str) -> tuple[bool, bool, int]:
        return _is_ecg(name), path.startswith(name.rpartition(".")[0]), name.count(".")

    def is_about_it(name: str) -> bool:
        sensor = _sensor_of(name)
        return (
            not sensor or sensor in words(path).split() or (_is_ecg(sensor) and not _sensor_of(path + ".x"))
        )

    return sorted(filter(is_about_it, names), key=distance)


def _sensor_of(name: str) -> str:
    qualifiers = words(name).split()[:-1]
    known = (word for word in qualifiers if _role(word) == "value" and len(word) > 2)
    return next((word for word in known if _is_ecg(word) or is_named_otherwise(Signal(word))), "")


@functools.lru_cache(maxsize=1024)
def _role(name: str) -> Literal["clock", "rate", "unit", "label", "value"]:
    last = name.rpartition(".")[2]
    if is_rate_name(last):
        return "rate"
    if re.fullmatch(r"(?:e[ck]g )?units?", words(last)):
        return "unit"
    if is_time_name(labelled(last)) or words(last) == "date":
        return "clock"
    if is_counter_name(re.sub(r"\bsamples?\b", "", words(last))):
        return "clock"
    return "label" if _LABEL.fullmatch(words(last)) and words(last) != "signal" else "value"


@functools.lru_cache(maxsize=1024)
def _is_ecg(name: str) -> bool:
    return is_named_ecg(Signal(name))


def _is_number(value: Any) -> bool:
    """Null is a missing one, and some loggers put them in quotes."""
    if isinstance(value, str):
        return bool(re.fullmatch(r"-?\d{1,20}(?:\.\d*)?(?:e[-+]?\d+)?|nan", value, re.IGNORECASE))
    return value is None or (type(value) in (int, float) and not abs(value) > 1e300)


def _as_packet(name: str, items: list[Any]) -> _Packet | None:
    """A list's columns. None if its items are records, each with labels or lists of its own."""
    if all(isinstance(item, list) for item in items):
        if len({len(item) for item in items}) > 1 or min(len(items), len(items[0])) > _MOST_CHANNELS:
            return None
        if any(isinstance(one, list | dict) for item in items for one in item):
            return None
        channels = items if len(items) < len(items[0]) else zip(*items, strict=True)
        return {f"{name} {number}": list(values) for number, values in enumerate(channels, 1)}
    if not any(isinstance(item, list | dict) for item in items):
        return {name: items} if _role(name) == "clock" or _is_number(items[len(items) // 2]) else {}
    if not all(isinstance(item, dict) for item in items):
        return None
    columns = {
        field: [item.get(field) for item in items]
        for field in dict.fromkeys(f for item in items for f in item)
    }
    if any(
        _role(field) not in ("clock", "value")
        or any(
            isinstance(one, list | dict) or str(one)[:1] in "{["
            for one in values
            if not isinstance(one, int | float)
        )
        for field, values in columns.items()
    ):
        return None
    return {
        field if _role(field) == "clock" else f"{name}.{field}".removeprefix("values."): values
        for field, values in columns.items()
    }


def _with_channels_apart(table: _Table) -> _Packet:
    """A short list on each record may hold one sample of each channel, and not several of one."""
    names, size = table.columns.keys() - table.clocks, table.rows // len(table.starts)
    if len(names) > 1 or size < 2 or table.starts != list(range(0, table.rows, size)):
        return table.columns
    [name] = names
    values = table.columns[name]
    middle = table.starts[len(table.starts) // 2 :][:400]
    if not holds_channels([[str(one) for one in values[at : at + size]] for at in middle], size):
        return table.columns
    clocks = {clock: column[::size] for clock, column in table.columns.items() if clock != name}
    return clocks | {f"{name} {at + 1}": values[at::size] for at in range(size)}


def _with_recordings_apart(table: _Table) -> _Packet:
    """No interval may be measured from one into the next."""
    spans = list(zip(table.starts, [*table.starts[1:], table.rows], strict=True))
    return {
        name: [one for start, end in spans for one in (*values[start:end], None)][:-1]
        for name, values in table.columns.items()
        if name not in table.clocks
    }


def _lines(columns: _Packet, key: _Key) -> Iterator[str]:
    def title(name: str) -> str:
        takes_unit = key.unit and _role(name) != "clock" and not labelled(name).unit
        return " ".join(name.split()) + (f" [{key.unit}]" if takes_unit else "")

    def cell(value: Any) -> str:
        return "nan" if value is None else " ".join(value.split()) if isinstance(value, str) else str(value)

    rows = max(map(len, columns.values()))
    # A recording's start, repeated on every row, says nothing about its samples.
    columns = {
        name: values + [None] * (rows - len(values))
        for name, values in columns.items()
        if _role(name) != "clock" or len(set(values)) > 1
    }
    yield (
        (f"# sample rate: {key.rate_hz:.6f} Hz\n" if key.rate_hz else "")
        + "\t".join(map(title, columns))
        + "\n"
    )
    for at in range(0, rows, _PIECE_ROWS):
        cells = [map(cell, values[at : at + _PIECE_ROWS]) for values in columns.values()]
        yield "\n".join(map("\t".join, zip(*cells, strict=True))) + "\n"
