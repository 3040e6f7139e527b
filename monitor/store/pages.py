"""The rows of a damaged SQLite file, read page by page without SQLite.

SQLite gives up on a table at its first bad page, and cannot reach the pages below that one. Here a bad page
costs only its own rows, because a store has pointer maps (`auto_vacuum`), which name each page's parent.
The terms are those of SQLite's file format.
"""

import contextlib
import functools
import struct
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

PAGE_BYTES = 4096  # SQLite's default, which every store has
_FILE_HEADER_BYTES = 100
_INTERIOR, _LEAF = 5, 13  # the first byte of a table's page
_ROOT, _CHILD = 1, 5  # of a table or an index, in a pointer map
_MAP_ENTRY = np.dtype([("kind", "u1"), ("parent", ">u4")])
_LOCK_PAGE = (1 << 30) // PAGE_BYTES + 1  # never used
_MOST_LOCAL_BYTES, _LEAST_LOCAL_BYTES = PAGE_BYTES - 35, (PAGE_BYTES - 12) * 32 // 255 - 23
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8}  # by serial type
_CONSTANTS = {0: None, 8: 0, 9: 1}
_FLOAT, _FIRST_SIZED_TYPE = 7, 12
_LOG_HEADER_BYTES, _FRAME_HEADER = 32, struct.Struct(">II8s8x")
_UNREADABLE = (ValueError, IndexError, struct.error, OSError)


@contextlib.contextmanager
def open_pages(path: Path) -> Iterator["Pages"]:
    """Only while this process has no connection to it: closing a file drops every lock on it."""
    log_path = path.with_name(f"{path.name}-wal")
    with contextlib.ExitStack() as files:
        log = files.enter_context(log_path.open("rb", 0)) if log_path.exists() else None
        yield Pages(files.enter_context(path.open("rb", 0)), log)


class Pages:
    def __init__(self, file: BinaryIO, log: BinaryIO | None) -> None:
        self.unreadable = 0  # pages and rows, so far
        self._file, self._log = file, log
        self._in_log = _committed_pages(log) if log else {}
        self._count = max([file.seek(0, 2) // PAGE_BYTES, *self._in_log])

    def user_version(self) -> int:
        try:
            return int.from_bytes(self._page(1)[60:64])
        except _UNREADABLE:
            return 0

    def roots(self) -> dict[str, int]:
        """The root page of each table and index, by name."""
        schema = (values for _, values in self.rows(1) if len(values) > 3)
        return {name: root for _, name, _, root, *_ in schema if isinstance(root, int)}

    def all_roots(self) -> list[int]:
        """Also those that the schema no longer names."""
        return self._children_by_map.get(0, [])

    def rows(self, root: int) -> Iterator[tuple[int, list[Any]]]:
        """The rowid and the values of each readable row of a table."""
        waiting, seen = [root], set()
        while waiting:
            if (number := waiting.pop()) in seen:
                continue
            seen.add(number)
            waiting += self._children_by_map.get(number, ()) if number else ()
            try:
                page = self._page(number)
                start = _FILE_HEADER_BYTES if number == 1 else 0
                kind, cells, last_child = struct.unpack_from(">B2xH3xI", page, start)
                if kind == _INTERIOR:
                    places = struct.unpack_from(f">{cells}H", page, start + 12)
                    waiting += [last_child, *(int.from_bytes(page[at : at + 4]) for at in places[::-1])]
                elif kind == _LEAF:
                    yield from self._cells(page, struct.unpack_from(f">{cells}H", page, start + 8))
                else:
                    self.unreadable += 1
            except _UNREADABLE:
                self.unreadable += 1

    @functools.cached_property
    def _children_by_map(self) -> dict[int, list[int]]:
        """By parent, which for a root is 0."""
        children, per_map = defaultdict(list), PAGE_BYTES // _MAP_ENTRY.itemsize
        for place in range(2, self._count + 1, per_map + 1):
            number = place + (place == _LOCK_PAGE)
            with contextlib.suppress(*_UNREADABLE):
                entries = np.frombuffer(self._page(number), _MAP_ENTRY, per_map)[: self._count - number]
                for offset in np.flatnonzero(np.isin(entries["kind"], (_ROOT, _CHILD))).tolist():
                    children[int(entries["parent"][offset])].append(number + 1 + offset)
        return children

    def _page(self, number: int) -> bytes:
        if not 0 < number <= self._count:
            raise ValueError(f"there is no page {number}")
        file = self._log if self._log and number in self._in_log else self._file
        file.seek(self._in_log.get(number, (number - 1) * PAGE_BYTES))
        return file.read(PAGE_BYTES)

    def _cells(self, page: bytes, places: tuple[int, ...]) -> Iterator[tuple[int, list[Any]]]:
        for place in places:
            try:
                size, at = _varint(page, place)
                rowid, at = _varint(page, at)
                yield rowid, _values(self._payload(page, at, size))
            except _UNREADABLE:
                self.unreadable += 1

    def _payload(self, page: bytes, at: int, size: int) -> bytes:
        """What does not fit into the cell is in a chain of overflow pages."""
        if size <= _MOST_LOCAL_BYTES:
            return page[at : at + size]
        local = _LEAST_LOCAL_BYTES + (size - _LEAST_LOCAL_BYTES) % (PAGE_BYTES - 4)
        end = at + (local if local <= _MOST_LOCAL_BYTES else _LEAST_LOCAL_BYTES)
        payload, following, seen = bytearray(page[at:end]), int.from_bytes(page[end : end + 4]), set()
        while len(payload) < size and following not in seen:
            seen.add(following)
            overflow = self._page(following)
            payload += overflow[4:]
            following = int.from_bytes(overflow[:4])
        return bytes(payload[:size])


def _committed_pages(log: BinaryIO) -> dict[int, int]:
    """Where the write-ahead log has the newest version of each page that is in it."""
    committed: dict[int, int] = {}
    pending: dict[int, int] = {}
    salt, frame_bytes = log.read(_LOG_HEADER_BYTES)[16:24], _FRAME_HEADER.size + PAGE_BYTES
    for place in range(_LOG_HEADER_BYTES, log.seek(0, 2) - frame_bytes + 1, frame_bytes):
        log.seek(place)
        number, pages_after_commit, frame_salt = _FRAME_HEADER.unpack(log.read(_FRAME_HEADER.size))
        if frame_salt != salt:  # left from before the log began again
            break
        pending[number] = place + _FRAME_HEADER.size
        if pages_after_commit:
            committed |= pending
            pending.clear()
    return committed


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """The number, and where it ends."""
    value = 0
    for place in range(at, at + 8):
        value = value << 7 | data[place] & 0x7F
        if data[place] < 0x80:
            return value, place + 1
    return int.from_bytes((value << 8 | data[at + 8]).to_bytes(8), signed=True), at + 9


def _values(payload: bytes) -> list[Any]:
    """Text that is not UTF-8 is given as bytes, so that it costs only its column."""
    values: list[Any] = []
    header_end, at = _varint(payload, 0)
    end = header_end
    while at < header_end:
        serial_type, at = _varint(payload, at)
        start = end
        if serial_type in _CONSTANTS:
            values.append(_CONSTANTS[serial_type])
        elif serial_type in _INTEGER_BYTES:
            end += _INTEGER_BYTES[serial_type]
            values.append(int.from_bytes(payload[start:end], signed=True))
        elif serial_type == _FLOAT:
            end += 8
            values += struct.unpack_from(">d", payload, start)
        else:
            end += max(serial_type - _FIRST_SIZED_TYPE, 0) // 2
            values.append(text_or_bytes(payload[start:end]) if serial_type % 2 else payload[start:end])
    if end != len(payload) or not values:
        raise ValueError("the row is not as long as its header says")
    return values


def text_or_bytes(data: bytes) -> str | bytes:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data
