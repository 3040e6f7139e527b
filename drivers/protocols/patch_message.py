"""The patch message, in JSON and as a binary frame: bytes in, a Chunk out.

docs/patch-message.md is the specification. The Chunks made here are as the device sent them; the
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

from drivers.chunk import MAX_CHANNELS, MAX_RATE_HZ, MIN_RATE_HZ, Chunk, Unit
from drivers.errors import InputError

MAX_MESSAGE_BYTES = 1 << 20
_MAX_INDEX = 2**53  # what every JSON library holds exactly
_MAX_VALUE = 1e12  # far above any converter, and its square still fits a float32
_MAX_TIME_S = 2**33  # the year 2242: a time in milliseconds lies beyond it
_UNITS: tuple[Unit, ...] = ("uV", "mV", "V", "adu")

_SYNC = b"\xec\x9a"
_HEADER = struct.Struct("<2sBBBHIQIH")
_CRC_BYTES = 4
_END, _LEAD_OFF, _HAS_TIME, _HAS_BATTERY, _HAS_RANGE = 1, 2, 4, 8, 16
_SAMPLE_TYPES = (("<i2", 2), ("i24", 3), ("<i4", 4), ("<f4", 4), ("<f8", 8))


class MessageError(InputError):
    """A message that cannot be used. `reason` is the word under which it is counted."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


def decode_message(payload: bytes, device: str) -> Chunk:
    """One whole message in either form. Raises MessageError."""
    if len(payload) > MAX_MESSAGE_BYTES:
        raise MessageError("too_large", f"a message may have {MAX_MESSAGE_BYTES} bytes: send fewer samples")
    if not payload.startswith(_SYNC):
        return _decode_json(payload, device)
    if len(payload) < _HEADER.size or _frame_length(payload[: _HEADER.size]) != len(payload):
        raise MessageError("bad_frame", "the length differs from the header's: send one whole frame")
    return _decode_frame(payload, device)


class FrameParser:
    """Finds binary frames in a byte stream, however it is cut and whatever lies between them."""

    def __init__(self, device: str, reject: Callable[[str], None]) -> None:
        self._device = device
        self._reject = reject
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
                length = _frame_length(bytes(buffer[: _HEADER.size]))
                if len(buffer) < length:
                    self._needed = length
                    break
                chunks.append(_decode_frame(bytes(buffer[:length]), self._device))
            except MessageError as error:
                self._reject(error.reason)
                # A frame that was cut short has swallowed the start of the next, so look inside it.
                length = len(_SYNC)
            del buffer[:length]
        return chunks


def _frame_length(header: bytes) -> int:
    _, version, flags, layout, count, _, _, _, check = _HEADER.unpack(header)
    # The header has a check of its own, or a false length would stall a slow link for minutes.
    if binascii.crc_hqx(header[:-2], 0xFFFF) != check:
        raise MessageError("bad_crc", "the header's CRC-16 is wrong")
    if version != 1:
        raise MessageError("bad_version", f"frame version {version} is unknown: send version 1")
    if layout >> 4 >= len(_SAMPLE_TYPES) or flags >= 2 * _HAS_RANGE:
        raise MessageError("bad_frame", "the sample type or a flag is unknown")
    channels, width = layout & 3, _SAMPLE_TYPES[layout >> 4][1]
    _check_channels(channels)
    options = 8 * bool(flags & _HAS_TIME) + bool(flags & _HAS_BATTERY) + 2 * width * bool(flags & _HAS_RANGE)
    length: int = _HEADER.size + options + channels * count * width + _CRC_BYTES
    if length > MAX_MESSAGE_BYTES:
        raise MessageError("too_large", f"a frame may have {MAX_MESSAGE_BYTES} bytes: send fewer samples")
    return length


def _decode_frame(frame: bytes, device: str) -> Chunk:
    if zlib.crc32(frame[:-_CRC_BYTES]) != int.from_bytes(frame[-_CRC_BYTES:], "little"):
        raise MessageError("bad_crc", "the frame's CRC-32 is wrong")
    _, _, flags, layout, count, boot, index, rate_mhz, _ = _HEADER.unpack_from(frame)
    fields = {"index": index, "rate_hz": rate_mhz / 1000, "unit": _UNITS[layout >> 2 & 3]}
    fields.update(boot=f"{boot:x}", end=bool(flags & _END), lead_off=bool(flags & _LEAD_OFF))
    offset = _HEADER.size
    if flags & _HAS_TIME:
        fields["time"] = int.from_bytes(frame[offset : offset + 8], "little") / 1e6
        offset += 8
    if flags & _HAS_BATTERY:
        fields["battery_pct"] = frame[offset]
        offset += 1
    values = _unpack_values(frame[offset:-_CRC_BYTES], _SAMPLE_TYPES[layout >> 4][0])
    if flags & _HAS_RANGE:
        fields["range"], values = values[:2].tolist(), values[2:]
    return _checked_chunk(fields, np.ascontiguousarray(values.reshape(count, layout & 3).T), device)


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


def _decode_json(payload: bytes, device: str) -> Chunk:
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
    return _checked_chunk(fields, _json_samples(rows), device)


def _json_samples(rows: Any) -> NDArray[np.float64]:
    if not isinstance(rows, list):
        raise MessageError("bad_samples", "`samples` must be a list of numbers, or one list a channel")
    if not rows or not isinstance(rows[0], list):
        rows = [rows]
    _check_channels(len(rows))
    for row in rows:
        if not isinstance(row, list) or len(row) != len(rows[0]):
            raise MessageError("bad_samples", "every channel must be a list of the same length")
        # numpy would read "12" and true as numbers.
        if not set(map(type, row)) <= {int, float, type(None)}:
            raise MessageError("bad_samples", "a sample must be a number, or null where it is missing")
    try:
        return np.array(rows, np.float64)
    except OverflowError:
        raise MessageError("bad_samples", f"a sample lies beyond ±{_MAX_VALUE:g}") from None


def _check_channels(channels: int) -> None:
    if not 1 <= channels <= MAX_CHANNELS:
        raise MessageError("bad_channels", f"{channels} channels: send 1 to {MAX_CHANNELS}")


def _checked_chunk(fields: dict[str, Any], samples: NDArray[np.float64], device: str) -> Chunk:
    if not samples.size:
        # Without samples these mean nothing, and the sequencer puts in the session's own.
        fields = {"rate_hz": MIN_RATE_HZ, "unit": "adu", **fields}
    elif np.fmax.reduce(np.abs(samples), axis=None) > _MAX_VALUE:
        raise MessageError("bad_samples", f"a sample lies beyond ±{_MAX_VALUE:g}")
    boot, index, rate_hz = fields.get("boot"), fields.get("index"), fields.get("rate_hz")
    if type(boot) is int and 0 <= boot < 2**64:
        boot = str(boot)
    if not (isinstance(boot, str) and 1 <= len(boot) <= 64 and boot.isprintable()):
        raise MessageError("bad_field", "`boot` must be text of 1 to 64 characters")
    if not _is_within(index, 0, _MAX_INDEX) or fields["index"] % 1:
        raise MessageError("bad_field", "`index` must be a whole number from 0 to 2^53")
    if not _is_within(rate_hz, MIN_RATE_HZ, MAX_RATE_HZ):
        raise MessageError("bad_rate", f"`rate_hz` must be from {MIN_RATE_HZ:g} to {MAX_RATE_HZ:g}")
    if fields.get("unit") not in _UNITS:
        raise MessageError("bad_field", "`unit` must be V, mV, uV or adu")
    return Chunk(
        samples=samples,
        rate_hz=float(fields["rate_hz"]),
        unit=fields["unit"],
        index=int(fields["index"]),
        device=device,
        boot=boot,
        time_s=_optional_number(fields, "time", _MAX_TIME_S),
        lead_off=_optional_flag(fields, "lead_off"),
        battery_pct=_optional_number(fields, "battery_pct", 100),
        range=_optional_range(fields.get("range")),
        end=_optional_flag(fields, "end"),
    )


def _is_within(value: Any, lowest: float, highest: float) -> bool:
    return type(value) in (int, float) and lowest <= value <= highest


def _optional_number(fields: dict[str, Any], name: str, highest: int) -> float | None:
    value = fields.get(name)
    if value is None:
        return None
    if not _is_within(value, 0, highest):
        raise MessageError("bad_field", f"`{name}` must be a number from 0 to {highest}")
    return float(value)


def _optional_flag(fields: dict[str, Any], name: str) -> bool:
    value = fields.get(name)
    if value not in (None, False, True):
        raise MessageError("bad_field", f"`{name}` must be true or false")
    return bool(value)


def _optional_range(limits: Any) -> tuple[float, float] | None:
    if limits is None:
        return None
    is_pair = isinstance(limits, list) and len(limits) == 2
    if not (
        is_pair and all(_is_within(x, -_MAX_VALUE, _MAX_VALUE) for x in limits) and limits[0] < limits[1]
    ):
        raise MessageError("bad_field", "`range` must be [lowest, highest]")
    return float(limits[0]), float(limits[1])
