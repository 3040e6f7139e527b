"""Bytes -> text, in whichever encoding, gzipped or not."""

import codecs
import contextlib
import gzip
import io
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from drivers.errors import InputError

# UTF-32 first, as its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_PIECE_CHARACTERS = 1 << 20


def is_text(path: Path) -> bool:
    try:
        with _open_text(path):
            return True
    except InputError:
        return False


def read_characters(path: Path, count: int = -1) -> str:
    with _open_text(path) as file:
        return tidy(file.read(count))


def read_start(path: Path, characters: int) -> str:
    """The first whole lines."""
    with _open_text(path) as file:
        text = file.read(characters)
    is_whole = len(text) < characters
    if not is_whole and "\n" not in text:
        raise _long_line()
    return tidy(text if is_whole else text[: text.rindex("\n")])


def read_pieces(path: Path) -> Iterator[str]:
    """Runs of whole lines."""
    with _open_text(path) as file:
        while text := file.read(_PIECE_CHARACTERS):
            rest = file.readline(_PIECE_CHARACTERS)
            if len(rest) == _PIECE_CHARACTERS:
                raise _long_line()
            yield tidy(text + rest)


def tidy(text: str) -> str:
    """Without what loggers, DOS and joined files leave behind, and with an ASCII minus."""
    for odd, plain in (("\0", ""), ("\x1a", ""), ("\ufeff", ""), ("\u200e", ""), ("\u200f", ""), ("−", "-")):
        if odd in text:
            text = text.replace(odd, plain)
    return text


def _long_line() -> InputError:
    return InputError("a line is over a million characters long: a table has one sample a row")


@contextlib.contextmanager
def _open_text(path: Path) -> Iterator[IO[str]]:
    with path.open("rb") as plain:
        is_gzip = plain.read(2) == b"\x1f\x8b"
        plain.seek(0)
        binary = gzip.GzipFile(fileobj=plain) if is_gzip else plain
        encoding = _encoding(binary.read(1 << 16), path.name)
        binary.seek(0)
        with io.TextIOWrapper(binary, encoding, errors="replace") as text:
            yield text


def _encoding(start: bytes, name: str) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    for encoding, high_bytes, low_bytes in (
        ("utf-16-le", start[1::2], start[::2]),
        ("utf-16-be", start[::2], start[1::2]),
    ):
        if high_bytes.count(0) > 0.8 * len(high_bytes) and not _is_binary(low_bytes):
            return encoding
    if _is_binary(start.rstrip(b"\0")):
        raise InputError(f"{name} is not text: copy it again")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        # Digits are the same in every code page, so a wrong guess can only garble a name.
        return "cp1252"
    return "utf-8"


def _is_binary(data: bytes) -> bool:
    controls = len(data) - len(data.translate(None, bytes([*range(9), *range(14, 26), *range(28, 32)])))
    return controls > 0.05 * len(data)
