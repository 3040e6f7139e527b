"""The fields of a patch message, whichever form it had: checked, and made into a Chunk.

A fault in a field that places the samples refuses the message. A fault in any other costs only that field.
"""

import math
import struct
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drivers.chunk import (
    MAX_ACC_RATE_HZ,
    MAX_CHANNELS,
    MAX_MILLI_G,
    MAX_RATE_HZ,
    MILLI_G_PER_UNIT,
    MIN_ACC_RATE_HZ,
    MIN_RATE_HZ,
    Acceleration,
    Chunk,
    Unit,
    chunk_of,
)
from drivers.errors import InputError

DROPPED_FIELD = "dropped_field"
UNITS: tuple[Unit, ...] = ("uV", "mV", "V", "adu")
_MAX_INDEX = 2**53  # what every JSON library holds exactly
_MAX_VALUE = 1e12  # far above any converter, and its square still fits a float32
_BAD_SAMPLE = f"a sample must be a number within ±{_MAX_VALUE:g}, or null where it is missing"
_MAX_TIME_S = 2**33  # the year 2242: a time in milliseconds lies beyond it
# A sensor has a clock and a queue of its own, so its readings may outlast the samples by a share and a bit.
_ACC_EXCESS, _ACC_EXCESS_S = 1.1, 0.25


class MessageError(InputError):
    """A message or field that cannot be used. `reason` is the word under which it is counted."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


Report = Callable[[MessageError], None]
# The Chunk's field that each gives, and its reader, which takes the value and the message's samples and rate.
_OPTIONAL: dict[str, tuple[str, Callable[[Any, NDArray[np.float64], float], Any]]] = {
    "time": ("time_s", lambda value, *_: _number(value, _MAX_TIME_S, "Unix seconds")),
    "lead_off": ("lead_off", lambda value, samples, _rate_hz: _lead_flags(value, len(samples))),
    "battery_pct": ("battery_pct", lambda value, *_: _number(value, 100, "a number from 0 to 100")),
    "range": ("range", lambda value, *_: _range(value)),
    "end": ("end", lambda value, *_: _flag(value)),
    "acc": ("acc", lambda value, samples, rate_hz: _acceleration(value, samples.shape[1] / rate_hz)),
}


def check_channels(channels: int) -> None:
    if not 1 <= channels <= MAX_CHANNELS:
        raise MessageError("bad_channels", f"{channels} channels: send 1 to {MAX_CHANNELS}")


def rows_of_numbers(rows: list[Any], *, may_hold_flags: bool = True) -> NDArray[np.float64]:
    """Say if no `true` or `false` can be among them: looking takes as long as all the rest."""
    packed = bytearray()
    for row in rows:
        if not isinstance(row, list) or len(row) != len(rows[0]):
            raise MessageError("bad_samples", "every channel must be a list of the same length")
        if may_hold_flags and bool in map(type, row):
            raise MessageError("bad_samples", _BAD_SAMPLE)
        try:
            packed += _as_floats(row)
        except struct.error:
            raise MessageError("bad_samples", _BAD_SAMPLE) from None
    return np.ndarray((len(rows), len(rows[0])), np.float64, packed)


def _as_floats(row: list[Any]) -> bytes:
    """Quicker than numpy, which would also read "12" as a number."""
    try:
        return struct.pack(f"{len(row)}d", *row)
    except struct.error:
        return struct.pack(f"{len(row)}d", *(math.nan if value is None else value for value in row))


def checked_chunk(fields: dict[str, Any], samples: NDArray[np.float64], device: str, report: Report) -> Chunk:
    """Raises MessageError. An optional field that is wrong is reported and left out."""
    if not samples.size:
        # Without samples these mean nothing, and the sequencer puts in the session's own.
        fields = {"rate_hz": MIN_RATE_HZ, "unit": "adu", **fields}
    elif np.fmax.reduce(np.abs(samples), axis=None) > _MAX_VALUE:
        raise MessageError("bad_samples", _BAD_SAMPLE)
    boot, index, rate_hz = fields.get("boot"), fields.get("index"), fields.get("rate_hz")
    if type(boot) is int and 0 <= boot < 2**64:
        boot = str(boot)
    if not (isinstance(boot, str) and 1 <= len(boot) <= 64 and boot.isprintable()):
        raise MessageError("bad_field", "`boot` must be text of 1 to 64 characters")
    if not _is_within(index, 0, _MAX_INDEX) or fields["index"] % 1:
        raise MessageError("bad_field", "`index` must be a whole number from 0 to 2^53")
    if not _is_within(rate_hz, MIN_RATE_HZ, MAX_RATE_HZ):
        raise MessageError("bad_rate", f"`rate_hz` must be from {MIN_RATE_HZ:g} to {MAX_RATE_HZ:g}")
    if fields.get("unit") not in UNITS:
        raise MessageError("bad_field", "`unit` must be V, mV, uV or adu")

    rate_hz = float(fields["rate_hz"])
    taken = {
        "rate_hz": rate_hz,
        "unit": fields["unit"],
        "index": int(fields["index"]),
        "device": device,
        "boot": boot,
    }
    for name, (field, read) in _OPTIONAL.items():
        if (value := fields.get(name)) is not None:
            try:
                taken[field] = read(value, samples, rate_hz)
            except ValueError as error:
                report(MessageError(DROPPED_FIELD, f"`{name}` must {error}; the samples were kept"))
    if isinstance(flags := taken.get("lead_off"), tuple):
        taken.update(lead_off=all(flags), channels_off=flags)
    return chunk_of(samples, taken)


def _is_within(value: Any, lowest: float, highest: float) -> bool:
    return type(value) in (int, float) and lowest <= value <= highest


def _number(value: Any, highest: int, meaning: str) -> float:
    if not _is_within(value, 0, highest):
        raise ValueError(f"be {meaning}")
    return float(value)


def _flag(value: Any) -> bool:
    if value not in (False, True):
        raise ValueError("be true or false")
    return bool(value)


def _lead_flags(value: Any, channels: int) -> bool | tuple[bool, ...]:
    if not isinstance(value, list):
        return _flag(value)
    if len(value) != channels:
        raise ValueError("have one flag for each channel")
    return tuple(map(_flag, value))


def _range(limits: Any) -> tuple[float, float]:
    is_pair = isinstance(limits, list) and len(limits) == 2
    if not (
        is_pair and all(_is_within(x, -_MAX_VALUE, _MAX_VALUE) for x in limits) and limits[0] < limits[1]
    ):
        raise ValueError("be [lowest, highest]")
    return float(limits[0]), float(limits[1])


def _acceleration(acc: Any, span_s: float) -> Acceleration | None:
    if not isinstance(acc, dict):
        raise ValueError("be an object with `rate_hz`, `unit` and `samples`")
    if not _is_within(acc.get("rate_hz"), MIN_ACC_RATE_HZ, MAX_ACC_RATE_HZ):
        raise ValueError(f"have a `rate_hz` from {MIN_ACC_RATE_HZ:g} to {MAX_ACC_RATE_HZ:g}")
    if acc.get("unit") not in tuple(MILLI_G_PER_UNIT):
        raise ValueError(f"have as `unit` one of {', '.join(MILLI_G_PER_UNIT)}")
    readings = _axes(acc.get("samples"))
    if not readings.size:
        return None
    if readings.shape[1] / acc["rate_hz"] > span_s * _ACC_EXCESS + _ACC_EXCESS_S:
        raise ValueError("cover no more time than `samples`: check its `rate_hz`")
    scale = MILLI_G_PER_UNIT[acc["unit"]]
    if np.fmax.reduce(np.abs(readings), axis=None) > MAX_MILLI_G / scale:
        raise ValueError(f"stay within ±{MAX_MILLI_G / 1000:g} g: check its `unit`")
    return Acceleration(readings * scale, float(acc["rate_hz"]))


def _axes(rows: Any) -> NDArray[np.float64]:
    if isinstance(rows, np.ndarray):  # from a binary frame
        return rows
    try:
        if isinstance(rows, list) and len(rows) == 3:
            return rows_of_numbers(rows)
    except MessageError:
        pass
    raise ValueError("have as `samples` three lists of numbers, for x, y and z, of the same length")
