"""Excel and OpenDocument workbooks: the ECG's sheet, read as the text table that it shows."""

import contextlib
import datetime
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from drivers.files.channels import labelled
from drivers.files.libraries import Variables, load_apart, require
from drivers.files.recording import Hints, Recording
from drivers.files.streams import Stream, choose_stream
from drivers.files.text.cells import kind_of
from drivers.files.text.table import open_lines

_PIECE_ROWS = 50_000
_TITLE_ROWS = 30


def is_workbook(path: Path, start: bytes) -> bool:
    if start.startswith(b"PK\x03\x04"):
        with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            return any(name.startswith(("xl/", "content.xml")) for name in archive.namelist())
    return start.startswith(b"\xd0\xcf\x11\xe0")


def open_workbook(path: Path, hints: Hints) -> Recording:
    require("python_calamine", "workbook")
    sheets = {
        name: text.tobytes().decode().split("\n")
        for name, text in load_apart(_load, path, "workbook").items()
    }
    at, hints, warnings = choose_stream([_described(*sheet) for sheet in sheets.items()], hints)
    name, lines = list(sheets.items())[at]

    def pieces() -> Iterator[str]:
        return ("\n".join(lines[at : at + _PIECE_ROWS]) + "\n" for at in range(0, len(lines), _PIECE_ROWS))

    recording = open_lines(pieces, f"workbook, sheet {name}", hints)
    recording.warnings += warnings
    return recording


def _described(name: str, lines: list[str]) -> Stream:
    cells = dict.fromkeys(cell for line in lines[:_TITLE_ROWS] for cell in line.split("\t"))
    titles = [labelled(cell) for cell in cells if kind_of(cell) == "text"]
    # Under a title that says nothing, any sheet may hold the ECG.
    return Stream((name,), [*titles, labelled("")], len(lines))


def _load(path: Path) -> Variables:
    """Each sheet as UTF-8, with tabs between its cells."""
    from python_calamine import CalamineWorkbook

    def line(row: Iterable[object]) -> str:
        # The stamp that falls on midnight comes as a date alone.
        texts = (f"{cell} 00:00:00" if type(cell) is datetime.date else str(cell) for cell in row)
        return "\t".join(" ".join(text.split()) for text in texts)

    # From an open file, its kind is told by what it holds.
    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        sheets = {name: book.get_sheet_by_name(name).to_python() for name in book.sheet_names}
    return {
        name: np.frombuffer("\n".join(map(line, rows)).encode(), np.uint8) for name, rows in sheets.items()
    }
