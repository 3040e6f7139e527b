"""Tells a file's format by what it holds, and hands it to that format's reader."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import get_args

from drivers.chunk import MAX_CHANNELS, MAX_RATE_HZ, MIN_RATE_HZ, Unit
from drivers.errors import ConfigError, InputError
from drivers.files.edf import is_edf, open_edf
from drivers.files.recording import Hints, Recording, plain_errors
from drivers.files.text.table import open_table
from drivers.files.wfdb_header import header_beside
from drivers.files.wfdb_record import open_wfdb

_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or an Excel workbook: unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook: save the sheet as CSV",
    b"%PDF": "a PDF, which holds a picture of the ECG: export the samples as CSV",
    b"MATLAB": "a MATLAB file with no WFDB header beside it: save the samples as CSV",
    b"\x93NUMPY": "a numpy array: load it and call patchwatch.analyze in Python",
    b"\x89HDF": "an HDF5 file: export the samples as text or EDF",
}


def open_recording(
    path: str | os.PathLike[str],
    *,
    rate_hz: float | None = None,
    unit: Unit | None = None,
    channels: Sequence[str] | None = None,
) -> Recording:
    """Open a WFDB record, an EDF or BDF file, or a text table.

    `rate_hz` and `unit` win over what the file says. `channels` are names, or numbers from 1; without
    them the ECG is found. Raises InputError, with the cause and the cure, for a file that cannot be read.
    """
    hints = checked_hints(rate_hz, unit, channels)
    with plain_errors():
        return _open(Path(path), hints)


def checked_hints(rate_hz: float | None, unit: Unit | None, channels: Sequence[str] | None) -> Hints:
    names = (channels,) if isinstance(channels, str) else tuple(map(str, channels or ()))
    if rate_hz is not None and not MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ:
        raise ConfigError(f"the rate must be {MIN_RATE_HZ:g} to {MAX_RATE_HZ:g} Hz, not {rate_hz:g}")
    if unit is not None and unit not in get_args(Unit):
        raise ConfigError(f"the unit must be one of {', '.join(get_args(Unit))}, not {unit!r}")
    if len(names) > MAX_CHANNELS:
        raise ConfigError(f"at most {MAX_CHANNELS} channels can be analysed together, not {len(names)}")
    return Hints(rate_hz, unit, names)


def _open(path: Path, hints: Hints) -> Recording:
    if header := header_beside(path):
        return open_wfdb(header, hints)
    if path.is_dir():
        raise InputError("this is a directory: name the files in it")
    if path.exists() and not path.is_file():
        raise InputError("this is a pipe or a device, which cannot be read twice: save it to a file first")
    with path.open("rb") as file:
        start = file.read(256)
    if not start:
        raise InputError("the file is empty")
    if path.suffix.lower() == ".hea":
        return open_wfdb(path, hints)
    if is_edf(start) or path.suffix.lower() in (".edf", ".bdf"):
        return open_edf(path, hints)
    for magic, advice in _OTHER_FORMATS.items():
        if start.startswith(magic):
            raise InputError(f"this is {advice}")
    return open_table(path, hints)
