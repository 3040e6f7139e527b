"""Real disks that fill up or hang, and real damage to a store's file."""

import contextlib
import errno
import sqlite3
import subprocess

import pytest

from monitor.store.database import FILE_NAME
from monitor.store.pages import PAGE_BYTES
from tests.support.system import program


@contextlib.contextmanager
def _mounted(place, *arguments):
    place.mkdir()
    done = subprocess.run([program("mount"), *arguments, place], capture_output=True, text=True)
    if done.returncode:
        pytest.skip(f"cannot mount a file system: {done.stderr.strip()}")
    try:
        yield place
    finally:
        subprocess.run([program("umount"), "--lazy", place], check=True)


def small_disk(place, megabytes=8):
    return _mounted(place, "-t", "tmpfs", "-o", f"size={megabytes}m", "tmpfs")


def ext4_disk(place):
    """It can hang. Its blocks are smaller than a page of memory, so a mapped file can lack room."""
    image = place.with_suffix(".img")
    with image.open("wb") as file:
        file.truncate(32 << 20)
    subprocess.run([program("mkfs.ext4"), "-q", "-b", "1024", image], check=True)
    return _mounted(place, "-o", "loop", image)


@contextlib.contextmanager
def hung(disk):
    """Every write to it waits in the kernel."""
    assert disk.is_mount()
    subprocess.run([program("fsfreeze"), "--freeze", disk], check=True)
    try:
        yield
    finally:
        subprocess.run([program("fsfreeze"), "--unfreeze", disk], check=True)


def fill(disk):
    """To the last byte. Returns the file whose removal makes room again."""
    assert disk.is_mount()
    with (disk / "filler").open("ab", buffering=0) as file, pytest.raises(OSError) as full:
        while True:
            file.write(bytes(PAGE_BYTES))
    assert full.value.errno == errno.ENOSPC
    return disk / "filler"


def root_page(data_dir, name):
    """Of a table or an index. The write-ahead log is emptied on the way, so that the file holds all."""
    with contextlib.closing(sqlite3.connect(data_dir / FILE_NAME)) as connection:
        return connection.execute("SELECT rootpage FROM sqlite_master WHERE name = ?", (name,)).fetchone()[0]


def zero_page(data_dir, number):
    with (data_dir / FILE_NAME).open("r+b") as file:
        file.seek((number - 1) * PAGE_BYTES)
        file.write(bytes(PAGE_BYTES))


def flip_bit(data_dir, place, bit):
    with (data_dir / FILE_NAME).open("r+b") as file:
        file.seek(place)
        (byte,) = file.read(1)
        file.seek(place)
        file.write(bytes([byte ^ 1 << bit]))


def flip_bit_in(data_dir, query, offset, bit):
    """In the value that a query gives, wherever the file has that."""
    with contextlib.closing(sqlite3.connect(data_dir / FILE_NAME)) as connection:
        connection.text_factory = bytes
        start = connection.execute(query).fetchone()[0][:100]
    content = (data_dir / FILE_NAME).read_bytes()
    place = content.index(start)
    while place >= 0:
        flip_bit(data_dir, place + offset, bit)
        place = content.find(start, place + 1)
