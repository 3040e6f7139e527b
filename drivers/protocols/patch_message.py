"""The patch message, in JSON and as a binary frame: bytes in, a Chunk out.

docs/reference/patch-message.md is the specification. The Chunks made here are as the device sent them; the
sequencer puts them in order.
"""

import binascii
import codecs
import struct
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic_core import from_json

from drivers.chunk import Chunk
from drivers.protocols.patch_fields import (
    UNITS,
    MessageError,
    Report,
    check_channels,
    checked_chunk,
    rows_of_numbers,
)

__all__ = ["MAX_MESSAGE_BYTES", "FrameParser", "MessageError", "decode_message"]

MAX_MESSAGE_BYTES = 1 << 20

_SYNC = b"\xec\x9a"
_HEADER = struct.Struct("<2sBBBHIQIH")
_ACC_HEADER = struct.Struct("<HIH")
_CRC_BYTES = 4
_END, _LEAD_OFF, _HAS_TIME, _HAS_BATTERY, _HAS_RANGE, _HAS_LEADS, _HAS_ACC = (1 << bit for bit in range(7))
_SAMPLE_TYPES = (("<i2", 2), ("i24", 3), ("<i4", 4), ("<f4", 4), ("<f8", 8))
_READING_BYTES, _MISSING_READING = 6, -32768


def decode_message(payload: bytes, device: str, report: Report = lambda _: None) -> Chunk:
    """One whole message in either form. Raises MessageError, and reports each field that it drops."""
    if len(payload) > MAX_MESSAGE_BYTES:
        raise MessageError("too_large", f"a message may have {MAX_MESSAGE_BYTES} bytes: send fewer samples")
    if not payload.startswith(_SYNC):
        return _decode_json(payload, device, report)
    if _needed_bytes(payload) != len(payload):
        raise MessageError("bad_frame", "the length differs from the header's: send one whole frame")
    return _decode_frame(payload, device, report)


class FrameParser:
    """Finds binary frames in a byte stream, however it is cut and whatever lies between them."""

    def __init__(self, device: str, reject: Callable[[str], None]) -> None:
        self._device = device
        self._report: Report = lambda error: reject(error.reason)
        self._buffer = bytearray()
        self._needed = _HEADER.size

    def feed(self, data: bytes) -> list[Chunk]:
        buffer = self._buffer
        buffer += data
        chunks = []
        while len(buffer) >= self._needed:
            self._needed = _HEADER.size
            start = buffer.find(_SYNC)
            if start:
                # With no sync word in sight, the last byte may still be the first half of one.
                del buffer[: start if start > 0 else -1]
                continue
            try:
                length = _needed_bytes(bytes(buffer[: _HEADER.size + _ACC_HEADER.size]))
                if len(buffer) < length:
                    self._needed = length
                    break
                chunks.append(_decode_frame(bytes(buffer[:length]), self._device, self._report))
            except MessageError as error:
                self._report(error)
                # A frame that was cut short has swallowed the start of the next, so look inside it.
                length = len(_SYNC)
            del buffer[:length]
        return chunks


def _needed_bytes(start: bytes) -> int:
    """The length of the frame that begins so, or more than was given if that is too little to tell."""
    if len(start) < _HEADER.size:
        return _HEADER.size
    _, version, flags, layout, count, _, _, _, _ = _HEADER.unpack_from(start)
    length: int = _HEADER.size
    _check_header(start[:length])
    if version != 1:
        raise MessageError("bad_version", f"frame version {version} is unknown: send version 1")
    if layout >> 4 >= len(_SAMPLE_TYPES) or flags >= 2 * _HAS_ACC:
        raise MessageError("bad_frame", "the sample type or a flag is unknown")
    channels, width = layout & 3, _SAMPLE_TYPES[layout >> 4][1]
    check_channels(channels)
    if flags & _HAS_ACC:
        length += _ACC_HEADER.size
        if len(start) < length:
            return length
        _check_header(start[_HEADER.size : length])
        length += _READING_BYTES * int(_ACC_HEADER.unpack_from(start, _HEADER.size)[0])
    length += 8 * bool(flags & _HAS_TIME) + bool(flags & _HAS_BATTERY) + bool(flags & _HAS_LEADS)
    length += (2 * bool(flags & _HAS_RANGE) + int(channels * count)) * width + _CRC_BYTES
    if length > MAX_MESSAGE_BYTES:
        raise MessageError("too_large", f"a frame may have {MAX_MESSAGE_BYTES} bytes: send fewer samples")
    return length


def _check_header(header: bytes) -> None:
    # A header has a check of its own, or a false length would stall a slow link for minutes.
    if binascii.crc_hqx(header[:-2], 0xFFFF) != int.from_bytes(header[-2:], "little"):
        raise MessageError("bad_crc", "a header's CRC-16 is wrong")


def _decode_frame(frame: bytes, device: str, report: Report) -> Chunk:
    if zlib.crc32(frame[:-_CRC_BYTES]) != int.from_bytes(frame[-_CRC_BYTES:], "little"):
        raise MessageError("bad_crc", "the frame's CRC-32 is wrong")
    _, _, flags, layout, count, boot, index, rate_mhz, _ = _HEADER.unpack_from(frame)
    fields = {"index": index, "rate_hz": rate_mhz / 1000, "unit": UNITS[layout >> 2 & 3]}
    fields.update(boot=f"{boot:x}", end=bool(flags & _END), lead_off=bool(flags & _LEAD_OFF))
    channels, offset, end = layout & 3, _HEADER.size, len(frame) - _CRC_BYTES
    if flags & _HAS_ACC:
        readings, acc_rate_mhz, _ = _ACC_HEADER.unpack_from(frame, offset)
        offset, end = offset + _ACC_HEADER.size, end - _READING_BYTES * readings
        axes = np.frombuffer(frame, "<i2", 3 * readings, end).reshape(readings, 3).T
        milli_g = np.where(axes == _MISSING_READING, np.nan, axes)
        fields["acc"] = {"rate_hz": acc_rate_mhz / 1000, "unit": "mg", "samples": milli_g}
    if flags & _HAS_TIME:
        fields["time"] = int.from_bytes(frame[offset : offset + 8], "little") / 1e6
        offset += 8
    if flags & _HAS_BATTERY:
        fields["battery_pct"] = frame[offset]
        offset += 1
    if flags & _HAS_LEADS:
        fields["lead_off"] = [bool(frame[offset] >> n & 1) for n in range(channels)]
        offset += 1
    values = _unpack_values(frame[offset:end], _SAMPLE_TYPES[layout >> 4][0])
    if flags & _HAS_RANGE:
        fields["range"], values = values[:2].tolist(), values[2:]
    return checked_chunk(fields, np.ascontiguousarray(values.reshape(count, channels).T), device, report)


def _unpack_values(data: bytes, sample_type: str) -> NDArray[np.float64]:
    if sample_type == "i24":
        padded = np.zeros((len(data) // 3, 4), np.uint8)
        padded[:, 1:] = np.frombuffer(data, np.uint8).reshape(-1, 3)
        return np.array(padded.view("<i4")[:, 0] >> 8, np.float64)
    values: NDArray[Any] = np.frombuffer(data, sample_type)
    if values.dtype.kind == "f":
        # A signalling NaN would make every later operation on it warn.
        values = np.where(np.isnan(values), np.nan, values)
    return values.astype(np.float64)


def _decode_json(payload: bytes, device: str, report: Report) -> Chunk:
    try:
        # Firmware in C tends to send the string's terminator too.
        fields = from_json(payload.removeprefix(codecs.BOM_UTF8).rstrip(b"\0"))
    except ValueError:
        raise MessageError("bad_json", "the message is neither JSON nor a binary frame") from None
    if not isinstance(fields, dict):
        raise MessageError("bad_json", "the message must be a JSON object")
    if fields.get("v") != 1 or fields["v"] is True:
        raise MessageError("bad_version", "`v` must be 1")
    rows = fields.get("samples", [] if fields.get("end") is True else None)
    if not isinstance(rows, list):
        raise MessageError("bad_samples", "`samples` must be a list of numbers, or one list a channel")
    if not rows or not isinstance(rows[0], list):
        rows = [rows]
    check_channels(len(rows))
    samples = rows_of_numbers(rows, may_hold_flags=b"true" in payload or b"false" in payload)
    return checked_chunk(fields, samples, device, report)
