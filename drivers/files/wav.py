"""WAV files, also those that a recorder never finished."""

import io
import struct
from pathlib import Path

from drivers.files.arrays import array_columns
from drivers.files.channels import Signal
from drivers.files.columns.reading import open_columns
from drivers.files.libraries import read_by_library
from drivers.files.recording import Hints, Origin, Recording


def open_wav(path: Path, hints: Hints) -> Recording:
    from scipy.io import wavfile

    with read_by_library("WAV"):
        mended, warnings = _with_true_lengths(path)
        try:
            rate_hz, array = wavfile.read(mended or path, mmap=not mended)
        except ValueError:  # 24 bits cannot be mapped
            rate_hz, array = wavfile.read(mended or path)
    channels = list(array.T) if array.ndim == 2 else [array]
    signals = [Signal(f"channel {at + 1}") for at in range(len(channels))]
    recording = open_columns(array_columns(signals, channels, float(rate_hz), Origin("WAV")), hints)
    recording.warnings += warnings
    return recording


def _with_true_lengths(path: Path) -> tuple[io.BytesIO | None, list[str]]:
    """A mended copy and its warning, if the header's lengths are not those of the file."""
    with path.open("rb") as file:
        mark, frame_bytes = file.read(12), 1
        order = ">" if mark.startswith(b"RIFX") else "<"
        while len(header := file.read(8)) == 8 and not mark.startswith(b"RF64"):
            [size], start = struct.unpack(order + "4xI", header), file.tell()
            if header.startswith(b"fmt "):
                [frame_bytes] = struct.unpack(order + "12xH", file.read(14))
            elif header.startswith(b"data"):
                held = path.stat().st_size - start
                if 0 < size <= held and struct.unpack(order + "4xI4x", mark)[0] >= start:
                    break
                whole = min(size or held, held) // frame_bytes * frame_bytes
                file.seek(0)
                content = bytearray(file.read(start + whole))
                struct.pack_into(order + "I", content, 4, start + whole - 8)
                struct.pack_into(order + "I", content, start - 4, whole)
                if size > held:
                    return io.BytesIO(content), [
                        "the file is cut short: it holds fewer samples than its header says"
                    ]
                return io.BytesIO(content), ["the header was never finished: all that follows it is read"]
            file.seek(start + size + size % 2)
    return None, []
