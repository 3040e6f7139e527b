"""JSON -> records: one document, a list, or one on each line, perhaps after its topic or the time."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from drivers.errors import InputError
from drivers.files.recording import Hints, Recording
from drivers.files.records import open_records
from drivers.files.text.encoding import read_characters

_START = re.compile(r'(?:\s*(?:#|//|```).*\n)*+\s*(?:\{|\[\s*[\[{]|(?:[^#%\n"{]{1,200}\{"\w.*\n){2})')
_TOPIC = re.compile(r"(?<!\S)(?=\S*[a-z])(\S+/\S+) $", re.IGNORECASE)
_MOST_FAULTS = 1000


def is_json(path: Path) -> bool:
    start = read_characters(path, 1 << 16)
    is_called_json = ".json" in map(str.lower, path.suffixes) and start.lstrip().startswith("[")
    return is_called_json or bool(_START.match(start))


def open_json(path: Path, hints: Hints) -> Recording:
    text, faults = read_characters(path), list[int]()
    try:
        recording = open_records(_records(text, faults), "JSON", hints)
    except RecursionError:
        raise InputError("this JSON is nested too deeply: export the samples as CSV") from None
    except InputError as error:
        if not faults:
            raise
        raise InputError(
            f"the JSON is broken or cut short in line {_line(text, faults[0])}, and {error}"
        ) from None
    if faults:
        recording.warnings.append(
            f"unreadable JSON records: {len(faults)}, the first in line {_line(text, faults[0])}"
        )
    return recording


def _records(text: str, faults: list[int]) -> Iterator[Any]:
    """Those of a list are taken one by one, so that a log that was never closed is still read."""
    is_bare_list = re.match(r"\s*\[\s*[-\d\[]", text) and not re.match(r'[^\n{]{0,200}\{"', text)
    begins, decoder, end = re.compile(r"\[" if is_bare_list else r"\{"), json.JSONDecoder(), 0
    while found := begins.search(text, end):
        topic = _TOPIC.search(text[end : found.start()][-200:])
        try:
            record, end = decoder.raw_decode(text, found.start())
        except ValueError:
            faults.append(found.start())
            if len(faults) > _MOST_FAULTS:
                raise InputError(f"so are {_MOST_FAULTS} more: export the samples as CSV") from None
            end = text.find("\n", found.start()) % (len(text) + 1)
            continue
        yield {"topic": topic[1], "payload": record} if topic else record


def _line(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1
