"""WFDB records, of one segment or many.

The everyday sample formats are unpacked here, since importing the wfdb package takes about as long as
analysing a quarter of an hour of ECG. It reads the rest: FLAC, 8, 310, 311 and skewed signals.
"""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from drivers.errors import InputError
from drivers.files.channels import Signal, choose_channels, with_unique_names
from drivers.files.edf import from_24_bits
from drivers.files.recording import Gaps, Hints, Recording, Samples
from drivers.files.wfdb_header import Header, SignalLine, read_header

# The bits of a sample. Its lowest value marks it as missing.
_BITS = {16: 16, 61: 16, 160: 16, 80: 8, 212: 12, 24: 24, 32: 32}
_PLAIN = {16: ("<i2", 0), 61: (">i2", 0), 160: ("<u2", 1 << 15), 80: ("u1", 1 << 7), 32: ("<i4", 0)}
_LIBRARY_FORMATS = (8, 310, 311, 508, 516, 524)
_PIECE_SAMPLES = 1 << 19


def open_wfdb(path: Path, hints: Hints) -> Recording:
    header = read_header(path)
    layout, parts = _layout_and_parts(header)
    signals = _signals(layout)

    def pieces(chosen: Sequence[int]) -> Iterator[Samples]:
        wanted = [signals[at] for at in chosen]
        for segment, _ in parts:
            if segment and segment.has_any(wanted):
                yield from segment.pieces(wanted, layout.signals[chosen[0]].per_frame)

    def preview(at: int) -> Samples:
        return next(pieces([at]), np.empty((1, 0)))[0, :20_000]

    chosen, warnings = choose_channels(signals, hints.channels, preview)
    used = [signals[at] for at in chosen]
    per_frame = layout.signals[chosen[0]].per_frame
    rows = 0
    gaps: Gaps = []
    for segment, stated_frames in parts:
        if segment is None or not segment.has_any(used):
            gaps.append((rows, stated_frames * per_frame))
            continue
        frames = segment.frames(used)
        rows += frames * per_frame
        if frames < stated_frames:
            warnings.append(f"the record is cut short: it holds {frames} of its {stated_frames} samples")
            gaps.append((rows, (stated_frames - frames) * per_frame))
    return Recording(
        used,
        lambda: pieces(chosen),
        rows,
        rate_hz=signals[chosen[0]].rate_hz,
        hints=hints,
        warnings=warnings,
        gaps=gaps,
    )


def _layout_and_parts(header: Header) -> tuple[Header, list[tuple["_Segment | None", int]]]:
    """The header that lists the signals, and each segment (None for a gap) with its stated length."""
    if not header.segments:
        return header, [(_Segment(header), header.frames or 0)]
    headers = {
        name: read_header(_beside(header, f"{name}.hea")) for name in dict(header.segments) if name != "~"
    }
    if not headers or any(part.segments for part in headers.values()):
        raise InputError(f"{header.path.name} has no segments that hold signals")
    parts = [
        (None if name == "~" else _Segment(headers[name]), frames)
        for name, frames in header.segments
        if frames
    ]
    return next(iter(headers.values())), parts


def _signals(header: Header) -> list[Signal]:
    known = (0, *_BITS, *_LIBRARY_FORMATS)
    return with_unique_names(
        [
            Signal(
                line.name or f"signal {number}",
                line.unit,
                header.rate_hz * line.per_frame,
                "" if line.format in known else f"{line.format} is not a WFDB sample format",
            )
            for number, line in enumerate(header.signals, 1)
        ]
    )


def _beside(header: Header, name: str) -> Path:
    path = header.path.parent / name
    if path.is_file():
        return path
    # Copies from CD-ROMs and memory cards change the case of file names.
    for other in header.path.parent.iterdir():
        if other.name.lower() == name.lower() and other.is_file():
            return other
    raise InputError(f"{name!r} is missing: put it beside {header.path.name}")


class _Segment:
    def __init__(self, header: Header) -> None:
        self._header = header
        self._position = {
            signal.name: at
            for at, signal in enumerate(_signals(header))
            if header.signals[at].format and not signal.fault
        }

    def has_any(self, signals: Sequence[Signal]) -> bool:
        return any(signal.name in self._position for signal in signals)

    def frames(self, signals: Sequence[Signal]) -> int:
        """As many as the header states and the files hold."""
        counts = [self._header.frames] if self._header.frames else []
        for signal in signals:
            if signal.name in self._position:
                line = self._header.signals[self._position[signal.name]]
                size = max(0, _beside(self._header, line.file_name).stat().st_size - line.first_byte)
                if bits := _BITS.get(line.format, 8 * (line.format == 8)):
                    counts.append(size * 8 // bits // self._frame_size(line))
        if not counts:
            raise InputError(f"{self._header.path.name} does not give the record's length: add it to line 1")
        return min(counts)

    def pieces(self, signals: Sequence[Signal], per_frame: int) -> Iterator[Samples]:
        frames = self.frames(signals)
        # Even, so that a piece of format 212 starts on a whole byte.
        step = 2 * max(1, _PIECE_SAMPLES // 2 // sum(line.per_frame for line in self._header.signals))
        if any(line.format == 8 for line in self._header.signals):
            step = max(frames, 1)  # differences, which only add up from the start
        for first in range(0, frames, step):
            count = min(step, frames - first)
            yield np.stack([self._physical(signal, first, count, per_frame) for signal in signals])

    def _physical(self, signal: Signal, first: int, count: int, per_frame: int) -> Samples:
        if (at := self._position.get(signal.name)) is None:
            return np.full(count * per_frame, np.nan)
        line = self._header.signals[at]
        if line.per_frame != per_frame or line.unit != signal.unit:
            raise InputError(f"{signal.name} changes its rate or unit: analyse the segments one by one")
        if line.format not in _BITS or line.skew:
            return self._read_with_library(at, first, count)
        size, bits = self._frame_size(line), _BITS[line.format]
        with _beside(self._header, line.file_name).open("rb") as file:
            file.seek(line.first_byte + first * size * bits // 8)
            data = np.frombuffer(file.read(math.ceil(count * size * bits / 8)), np.uint8)
        if data.size * 8 < count * size * bits:
            raise InputError("the file shrank while it was read: try again")
        column = sum(
            other.per_frame for other in self._header.signals[:at] if other.file_name == line.file_name
        )
        frames = _unpack(data, line.format)[: count * size].reshape(count, size)
        digital = frames[:, column : column + per_frame].ravel()
        values: Samples = (digital - float(line.baseline)) / line.gain
        values[digital == -(1 << bits - 1)] = np.nan
        return values

    def _frame_size(self, line: SignalLine) -> int:
        return sum(other.per_frame for other in self._header.signals if other.file_name == line.file_name)

    def _read_with_library(self, at: int, first: int, count: int) -> Samples:
        import wfdb

        name = str(self._header.path.absolute().with_suffix(""))
        try:
            record = wfdb.rdrecord(name, first, first + count, channels=[at], smooth_frames=False)
        except Exception as error:  # it raises plain Exception, among many others
            reason = " ".join(str(error).split())[:200]
            raise InputError(f"{self._header.signals[at].file_name} cannot be read: {reason}") from None
        return np.asarray(record.e_p_signal[0], np.float64)


def _unpack(data: NDArray[np.uint8], sample_format: int) -> NDArray[np.int32]:
    if sample_format == 24:
        return from_24_bits(data)
    if sample_format == 212:
        low, shared, high = np.pad(data, (0, -data.size % 3)).reshape(-1, 3).T.astype(np.int32)
        pairs = np.column_stack([low | (shared & 0x0F) << 8, high | (shared & 0xF0) << 4])
        return (pairs.ravel() ^ 0x800) - 0x800
    dtype, zero = _PLAIN[sample_format]
    return data.view(dtype).astype(np.int32) - np.int32(zero)
