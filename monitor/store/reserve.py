"""A file that holds room on the disk, and gives it up when the disk is full.

SQLite needs room even to open a store and to delete from it, which is just what a full disk calls for.
"""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

_FILE_NAME = "reserve"
_LEAST_BYTES, _MOST_BYTES = 512 << 10, 8 << 20
_LARGEST_SHARE_OF_DISK = 1 / 16
_STEP_BYTES = 32 << 10


def held_bytes(data_dir: Path) -> int:
    try:
        return (data_dir / _FILE_NAME).stat().st_size
    except FileNotFoundError:
        return 0


def top_up(data_dir: Path, store_bytes: int) -> None:
    """It grows with the store, and never takes more than half of the room that is left."""
    held, wanted = held_bytes(data_dir), min(max(store_bytes, _LEAST_BYTES), _MOST_BYTES)
    if held + _STEP_BYTES <= wanted:
        disk = shutil.disk_usage(data_dir)
        _grow(data_dir, min(wanted, held + disk.free // 2, int(disk.total * _LARGEST_SHARE_OF_DISK)))


@contextlib.contextmanager
def spent(data_dir: Path) -> Iterator[int]:
    """Frees its bytes and gives their number. What is left of them afterwards is taken back."""
    if held := held_bytes(data_dir):
        os.truncate(data_dir / _FILE_NAME, 0)
    try:
        yield held
    finally:
        _grow(data_dir, held)


def _grow(data_dir: Path, wanted_bytes: int) -> None:
    """As far as there is room."""
    with (
        contextlib.suppress(OSError),
        open(data_dir / _FILE_NAME, "ab", 0, opener=lambda name, flags: os.open(name, flags, 0o600)) as file,
    ):
        for _ in range((wanted_bytes - file.tell()) // _STEP_BYTES):
            file.write(os.urandom(_STEP_BYTES))  # a file system that compresses gives zeros no room
