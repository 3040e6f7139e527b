"""MATLAB and NumPy files: named arrays, whose rows are then read as the columns of a table."""

import re
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drivers.errors import InputError
from drivers.files.channels import (
    Signal,
    is_named_ecg,
    is_named_otherwise,
    labelled,
    listed,
    with_unique_names,
    words,
)
from drivers.files.columns.reading import PREVIEW_ROWS, Columns, open_columns
from drivers.files.columns.time_column import is_rate_name, is_time_name
from drivers.files.libraries import Variables, is_about_objects, load_apart, read_by_library
from drivers.files.recording import Hints, Origin, Recording
from drivers.files.track import Pieces, Samples
from drivers.files.units import is_unit, seconds_per

_PIECE_ROWS = 1 << 17
_MOST_CHANNELS = 64
_MOST_CELLS = 64
_INTERVAL = re.compile(r"dt|ts|isi|(?:sampl\w* )?(?:interval|period)(?: \w+)?")
_NAMES = re.compile(
    r"labels?|titles?|leads?|channels|columns|(?:(?:ch\w*|lead|sig\w*|col\w*) ?)?(?:names?|labels)"
)
_UNITS = re.compile(r"(?:(?:e[ck]g|sig\w*|ch\w*) )?units?")


def is_npz(start: bytes) -> bool:
    return start.startswith(b"PK\x03\x04") and start[30:][: int.from_bytes(start[26:28], "little")].endswith(
        b".npy"
    )


def open_matlab(path: Path, hints: Hints) -> Recording:
    variables = load_apart(_load_matlab, path, "MATLAB")
    if {"data", "datastart", "dataend"} <= variables.keys():
        raise InputError(
            "this is LabChart's MATLAB export, with its channels end to end: export LabChart text"
        )
    return open_variables(variables, "MATLAB", hints)


def _load_matlab(path: Path) -> Variables:
    from scipy.io import loadmat

    with path.open("rb") as file:
        return flattened({name: value for name, value in loadmat(file).items() if name[:2] != "__"})


def open_npy(path: Path, hints: Hints) -> Recording:
    with read_by_library("NumPy"):
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    return open_variables(flattened({"": array}), "NumPy", hints)


def open_npz(path: Path, hints: Hints) -> Recording:
    stored, objects = {}, []
    with read_by_library("NumPy"), zipfile.ZipFile(path) as archive:
        for name in (name for name in archive.namelist() if name.endswith(".npy")):
            try:
                with archive.open(name) as file:
                    stored[name[:-4]] = np.lib.format.read_array(file, allow_pickle=False)
            except ValueError as error:
                if (not stored and name == archive.namelist()[-1]) or not is_about_objects(error):
                    raise
                objects.append(name[:-4])
    recording = open_variables(flattened(stored), "NumPy", hints)
    if objects:
        recording.warnings.append(
            f"left out, since loading Python objects can run code: {', '.join(objects[:9])}"
        )
    return recording


def flattened(stored: Mapping[str, Any], depth: int = 0) -> Variables:
    found: Variables = {}
    for name, value in stored.items():
        if not isinstance(value, np.ndarray) or not value.size or depth > 6:
            continue
        array, inner = np.squeeze(value), {}
        if array.dtype.names:
            inner = {f"{name}.{field}".lstrip("."): array[field] for field in array.dtype.names}
        elif array.dtype.kind != "O":
            found[name] = array
        elif array.size <= _MOST_CELLS:
            cells = [np.squeeze(cell) for cell in array.ravel()]
            if all(cell.dtype.kind == "U" and cell.size == 1 for cell in cells):
                found[name] = np.array([str(cell) for cell in cells])
            else:
                inner = {name + f" {at}" * (len(cells) > 1): cell for at, cell in enumerate(cells, 1)}
        found |= flattened(inner, depth + 1)
    return found


def open_variables(variables: Variables, format_name: str, hints: Hints) -> Recording:
    signals: list[Signal] = []
    channels: list[NDArray[Any]] = []
    for name, array in variables.items():
        if array.dtype.kind in "iufMm" and array.ndim in (1, 2):
            rows = np.atleast_2d(array.T if array.ndim == 2 and len(array) > array.shape[1] else array)
            if len(rows) <= _MOST_CHANNELS:
                signals += _described(name, len(rows), variables)
                channels += list(rows)
    if not channels:
        shapes = ", ".join(f"{name!r} {array.shape}" for name, array in list(variables.items())[:9])
        raise InputError(
            f"no array of one recording among {shapes or 'its contents'}: "
            f"save the samples as a vector, or a matrix of up to {_MOST_CHANNELS} channels"
        )
    signals = with_unique_names(signals)

    def merit(at: int) -> tuple[bool, bool, bool, int]:
        signal, size = signals[at], channels[at].size
        is_wanted = words(signal.name) in map(words, hints.channels)
        return is_wanted, is_named_ecg(signal) and size > 100, not is_named_otherwise(signal), size

    # Arrays of another length, such as a list of beats, share no clock with the ECG.
    ecg = max(range(len(signals)), key=merit)
    kept = [at for at, channel in enumerate(channels) if channel.size == channels[ecg].size]
    # Where the ECG's group has times of its own, those of other groups are other sensors'.
    times = {at: signals[at].name.rpartition(".")[0] for at in kept if is_time_name(signals[at])}
    if (group := signals[ecg].name.rpartition(".")[0]) in times.values():
        kept = [at for at in kept if times.get(at, group) == group]
    rate_hz, source = _stated_rate(variables)
    origin = Origin(format_name, f"from the variable {source!r}")
    recording = open_columns(
        array_columns([signals[at] for at in kept], [channels[at] for at in kept], rate_hz, origin), hints
    )
    others = [one for at, one in enumerate(signals) if at not in kept and merit(at)[1]]
    if others and not hints.channels:
        recording.warnings.append(f"left out for another length: {listed(others)}; choose with --channel")
    return recording


def _described(name: str, count: int, variables: Variables) -> list[Signal]:
    def texts(pattern: re.Pattern[str]) -> list[str]:
        """The nearest that match: the array's own attribute, then its group's, but never another array's."""
        found = [
            (f"{name}.".startswith(f"{owner}.") and len(owner), array)
            for other, array in variables.items()
            if array.dtype.kind == "U" and pattern.fullmatch(_last_word(other))
            if (owner := other.rpartition(".")[0]) == name or owner not in variables
        ]
        return (
            [text.strip() for text in max(found, key=lambda pair: pair[0])[1].ravel().tolist()]
            if found
            else []
        )

    whole, titles, units = labelled(name), texts(_NAMES), texts(_UNITS)
    if len(titles) != count or (count == 1 and not re.fullmatch(r"data|sig\w*|val\w*", _last_word(name))):
        is_axes = count == 3 and "acc" in name.lower()
        endings = "xyz" if is_axes else range(1, count + 1)
        titles = [f"{whole.name or 'column'} {ending}" for ending in endings] if count > 1 else [name]
    if len(units) != count or is_named_otherwise(whole):
        units = units * count if len(units) == 1 and not is_named_otherwise(whole) else [""] * count
    if re.fullmatch("t|ts|tm", _last_word(name)):
        units = [""] * count
    sensor = str(variables.get(f"{name}.sensor", ""))
    return [
        replace(
            labelled(title, whole.unit or (unit if is_unit(unit) else "")),
            sensor=sensor * is_named_ecg(Signal(sensor)),
        )
        for title, unit in zip(titles, units, strict=True)
    ]


def _stated_rate(variables: Variables) -> tuple[float | None, str]:
    """A rate that is named for the ECG wins, and one that is named for another signal never counts."""
    rates = {}
    for name, array in variables.items():
        if (
            array.size != 1
            or array.dtype.kind not in "iuf"
            or not 1e-9 < (value := float(array.item())) < 1e9
        ):
            continue
        if is_rate_name(name.rpartition(".")[2]) and not is_named_otherwise(Signal(name.rpartition(".")[0])):
            rates[name] = value
        elif _INTERVAL.fullmatch(_last_word(name)):
            unit = next(iter(variables.get(f"{name}_units", np.array([])).ravel()), labelled(name).unit)
            if 1e-6 < (period_s := value * (seconds_per(str(unit)) or 1.0)) <= 0.01:
                rates[name] = round(1 / period_s, 4)
    rates = {name: rate for name, rate in rates.items() if re.search("e[ck]g", name.lower())} or rates
    name = next(iter(rates), "")
    return rates[name] if len(set(rates.values())) == 1 else None, name


def _last_word(name: str) -> str:
    return words(name.rpartition(".")[2])


def array_columns(
    signals: list[Signal], channels: Sequence[NDArray[Any]], rate_hz: float | None, origin: Origin
) -> Columns:
    def part(at: int, first: int, count: int) -> Samples:
        channel = channels[at]
        with np.errstate(all="ignore"):
            if channel.dtype.kind in "Mm":
                return np.asarray((channel[first : first + count] - channel[0]) / np.timedelta64(1, "s"))
            return np.array(channel[first : first + count], np.float64)

    def read(positions: Sequence[int]) -> Pieces:
        starts = range(0, channels[0].size, _PIECE_ROWS)
        return lambda: (np.stack([part(at, first, _PIECE_ROWS) for at in positions]) for first in starts)

    if not channels[0].size:
        raise InputError("the file is empty: it has a header and no samples")
    signals = [
        replace(signal, unit="s") if channel.dtype.kind in "Mm" else signal
        for signal, channel in zip(signals, channels, strict=True)
    ]
    return Columns(
        signals, {at: part(at, 0, PREVIEW_ROWS) for at in range(len(channels))}, read, origin, rate_hz
    )
