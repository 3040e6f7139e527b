"""Tells a file's format by what it holds, and hands it to that format's reader."""

import gzip
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import get_args

from drivers.chunk import MAX_CHANNELS, MAX_RATE_HZ, MIN_RATE_HZ, Unit
from drivers.errors import ConfigError, InputError
from drivers.files.arrays import is_npz, open_matlab, open_npy, open_npz
from drivers.files.edf import is_edf, open_edf
from drivers.files.foreign import advice_on
from drivers.files.hdf5 import open_hdf5
from drivers.files.ishne import open_ishne
from drivers.files.json_log import is_json, open_json
from drivers.files.parquet import open_parquet
from drivers.files.recording import Hints, Recording, plain_errors
from drivers.files.swelling import check_packed_file
from drivers.files.text.encoding import is_text
from drivers.files.text.table import open_table
from drivers.files.wav import open_wav
from drivers.files.wfdb_header import header_beside
from drivers.files.wfdb_record import open_wfdb
from drivers.files.workbook import is_workbook, open_workbook
from drivers.files.xdf import open_xdf


def open_recording(
    path: str | os.PathLike[str],
    *,
    rate_hz: float | None = None,
    unit: Unit | None = None,
    channels: Sequence[str] | None = None,
) -> Recording:
    """Open a WFDB record, a table, a JSON log, or an EDF, BDF, ISHNE, WAV, XDF, HDF5, MATLAB or NumPy file.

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
        raise InputError(advice_on(path, b"", is_text=False) or "this is a directory: name the files in it")
    if path.exists() and not path.is_file():
        raise InputError("this is a pipe or a device, which cannot be read twice: save it to a file first")
    check_packed_file(path)
    return _reader_for(path)(path, hints)


def _reader_for(path: Path) -> Callable[[Path, Hints], Recording]:
    """What a file holds counts for more than what it is called."""
    with path.open("rb") as file:
        start = file.read(256)
        file.seek(0)
        unpacked_mark = gzip.GzipFile(fileobj=file).read(4) if start.startswith(b"\x1f\x8b") else start[:4]
    if not start:
        raise InputError("the file is empty")
    ending = path.suffix.lower()
    if ending == ".hea":
        return open_wfdb
    for has_mark, reader in (
        (is_edf(start), open_edf),
        (start.startswith(b"ISHNE1.0"), open_ishne),
        (start[:4] in (b"RIFF", b"RIFX", b"RF64") and start[8:12] == b"WAVE", open_wav),
        (start.startswith(b"MATLAB 5"), open_matlab),
        (start.startswith(b"\x93NUMPY"), open_npy),
        (is_npz(start), open_npz),
        (unpacked_mark == b"XDF:", open_xdf),
        (start.startswith(b"PAR1\x15"), open_parquet),
        (start.startswith((b"\x89HDF", b"MATLAB 7.3")), open_hdf5),
        (is_workbook(path, start), open_workbook),
    ):
        if has_mark:
            return reader
    if ending in (".edf", ".bdf"):
        return open_edf  # which names the field at fault
    holds_text = is_text(path)
    if advice := advice_on(path, start, holds_text):
        raise InputError(advice)
    if ending == ".mat" and b"\0" in start[:20]:  # version 4 has no mark
        return open_matlab
    if holds_text:
        return open_json if is_json(path) else open_table
    if ending in (".dat", ""):
        raise InputError("this is not text, EDF or BDF: if it is a WFDB signal file, put its .hea beside it")
    raise InputError("this is not text, EDF or BDF, nor another format that we know: export it as CSV or EDF")
