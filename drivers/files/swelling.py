"""The limit on what a compressed file may unpack to, so that a small one cannot fill memory or the disk."""

import contextlib
import gzip
import zipfile
import zlib
from pathlib import Path

from drivers.errors import InputError

# An ECG packs to a tenth or so. Only a flat line packs to a hundredth, and a short one is let through.
_MOST_TIMES = 100
_ALWAYS_ALLOWED_BYTES = 32_000_000
_STEP_BYTES = 1 << 20


def check_swelling(packed_bytes: int, unpacked_bytes: int) -> None:
    if unpacked_bytes > max(_ALWAYS_ALLOWED_BYTES, _MOST_TIMES * packed_bytes):
        raise InputError(
            f"the file unpacks to over {_MOST_TIMES} times its size, and to over "
            f"{_ALWAYS_ALLOWED_BYTES // 10**6} MB: if it is a recording, save it without compression"
        )


def check_packed_file(path: Path) -> None:
    """For gzip, zip and MATLAB 5. Damage is left to the format's reader, which names it."""
    with path.open("rb") as file, contextlib.suppress(EOFError, OSError, zlib.error, zipfile.BadZipFile):
        start, unpacked = file.read(128), 0
        if start.startswith(b"PK\x03\x04"):
            check_swelling(path.stat().st_size, sum(one.file_size for one in zipfile.ZipFile(file).filelist))
        elif start.startswith(b"\x1f\x8b"):
            file.seek(0)
            unpacking = gzip.GzipFile(fileobj=file)
            while count := len(unpacking.read(_STEP_BYTES)):
                check_swelling(file.tell(), unpacked := unpacked + count)
        elif start.startswith(b"MATLAB 5"):
            # Each variable has its type and its length before it. Type 15 is packed with zlib.
            while tag := file.read(8):
                kind, size = (
                    int.from_bytes(n, "little" if start[-2:] == b"IM" else "big") for n in (tag[:4], tag[4:])
                )
                end, inflating = file.tell() + size, zlib.decompressobj()
                while kind == 15 and (packed := file.read(min(end - file.tell(), 1 << 14))):
                    check_swelling(file.tell(), unpacked := unpacked + len(inflating.decompress(packed)))
                file.seek(end)
