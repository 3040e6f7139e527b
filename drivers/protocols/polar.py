"""Polar H10: ECG from the Polar Measurement Data service, skin contact from the Heart Rate service.

The conversation is: stop ECG, stop acceleration, ask for settings, start. Both stops come first
because a program that was killed leaves its streams running. Acceleration is never started: beside
ECG it is known to break links. Answers are taken from indications only, never read.
"""

import math
import struct

from drivers.protocols import heart_rate
from drivers.protocols.decoder import Decoder, DeviceError, Format, Frame, Options, Output, Send, Skip, int24

SERVICE = "fb005c80-02e7-f387-1cad-8acd2d8df0c8"
CONTROL_POINT = "fb005c81-02e7-f387-1cad-8acd2d8df0c8"
DATA = "fb005c82-02e7-f387-1cad-8acd2d8df0c8"

_GET_SETTINGS, _START, _STOP = 1, 2, 3
_ECG, _ACCELERATION = 0, 2
_ANSWER, _STOPPED_BY_DEVICE = 0xF0, 0x01
_RATE, _RESOLUTION, _FACTOR = 0, 1, 5
_SETTING_FORMATS = {0: "H", 1: "H", 2: "H", 3: "I", 4: "B", 5: "f"}
_SUCCESS, _ALREADY_SO, _BAD_MTU = 0, 6, 10
_NO_ECG = "the sensor offers no ECG: update its firmware with Polar's app, or use protocol: heart_rate"
_REFUSALS = {
    2: _NO_ECG,
    3: _NO_ECG,
    _BAD_MTU: "the link's packets (MTU) are too small for ECG: update BlueZ or use a Bluetooth 4.2 adapter",
    12: "the sensor is busy: close other apps that use it, or take it off the strap for a minute",
    13: "the sensor is in its charger: take it out",
}
_RATE_HZ = 130
_HEADER_BYTES = 10
_MOST_PARAMETER_BYTES = 1024
# Contact is reported each second. An old "no contact" must not go on hiding a readable ECG.
_CONTACT_LASTS_FRAMES = 8


def parse_settings(data: bytes) -> dict[int, tuple[float, ...]]:
    """The values of each setting. What follows the last whole one is ignored: a start answer has a tail."""
    settings = {}
    while len(data) >= 2 and data[0] in _SETTING_FORMATS:
        values = struct.Struct(f"<{data[1]}{_SETTING_FORMATS[data[0]]}")
        if len(data) < 2 + values.size:
            break
        settings[data[0]] = values.unpack_from(data, 2)
        data = data[2 + values.size :]
    return settings


class PolarDecoder(Decoder):
    also_notified_by = (heart_rate.MEASUREMENT,)
    start_s = 60.0  # the first frame can come half a minute after the start was accepted
    format = Format(rate_hz=_RATE_HZ, unit="uV", range=(-20_000, 20_000), tick_s=1e-9, ticks_last_sample=True)

    def __init__(self, options: Options) -> None:
        self._asked: tuple[int, int] | None = None
        self._parameters = b""
        self._started = False
        self._factor = 1.0
        self._frames_without_contact = 0

    def start(self) -> list[Send]:
        self.hint = "the sensor does not answer commands: take it off the strap for a minute"
        return [self._ask(_STOP, _ECG)]

    def stop(self) -> list[Send]:
        # A stream left running keeps the sensor awake until its battery is empty.
        return [Send(bytes([_STOP, _ECG]))]

    def feed(self, data: bytes, characteristic: str = DATA) -> list[Output]:
        if characteristic == CONTROL_POINT:
            return self._control(data)
        if characteristic == heart_rate.MEASUREMENT:
            pulse = heart_rate.parse_measurement(data)
            self._frames_without_contact = _CONTACT_LASTS_FRAMES if pulse and pulse.contact is False else 0
        # Frames before our start are the tail of someone else's stream.
        return [self._frame(data)] if characteristic == DATA and self._started else []

    def _frame(self, data: bytes) -> Frame | Skip:
        if len(data) <= _HEADER_BYTES:
            return Skip("malformed")
        if data[0] & 0x3F != _ECG or data[9] != 0:
            return Skip("unsupported")
        if (len(data) - _HEADER_BYTES) % 3:
            return Skip("malformed")
        lead_off = self._frames_without_contact > 0
        self._frames_without_contact -= lead_off
        samples = int24(data[_HEADER_BYTES:], "little") * self._factor
        return Frame(samples[None], int.from_bytes(data[1:9], "little"), lead_off)

    def _ask(self, opcode: int, kind: int, settings: bytes = b"") -> Send:
        self._asked, self._parameters = (opcode, kind), b""
        return Send(bytes([opcode, kind]) + settings)

    def _control(self, data: bytes) -> list[Output]:
        if self._started and data[:1] == bytes([_STOPPED_BY_DEVICE]) and _ECG in data[1:]:
            raise DeviceError("the sensor ended the ECG stream: check its battery and skin contact")
        if len(data) < 4 or data[0] != _ANSWER:
            return []
        opcode, kind, status = data[1:4]
        if status == _BAD_MTU:  # this answer does not echo the opcode
            raise DeviceError(_REFUSALS[status])
        if (opcode, kind) != self._asked:
            return []
        if opcode == _STOP:
            return [self._ask(_STOP, _ACCELERATION) if kind == _ECG else self._ask(_GET_SETTINGS, _ECG)]
        if status not in (_SUCCESS, _ALREADY_SO):
            other = f"the sensor refused to start ECG (status {status}): update its firmware"
            raise DeviceError(_REFUSALS.get(status, other))
        self._parameters = (self._parameters + data[5:])[:_MOST_PARAMETER_BYTES]
        if len(data) > 4 and data[4]:
            return []
        settings = parse_settings(self._parameters)
        if opcode == _GET_SETTINGS:
            return [self._ask_to_start(settings)]
        self._asked = None
        factor = (settings.get(_FACTOR) or (1.0,))[0]
        if not 0 < factor < math.inf:
            raise DeviceError(f"the sensor gave {factor} as its scale: update its firmware")
        self._factor = factor
        return []

    def _ask_to_start(self, offered: dict[int, tuple[float, ...]]) -> Send:
        if _RATE_HZ not in offered.get(_RATE, ()):
            raise DeviceError(f"the sensor does not offer ECG at {_RATE_HZ} Hz: only the H10 is supported")
        settings = struct.pack("<BBH", _RATE, 1, _RATE_HZ)
        if resolutions := offered.get(_RESOLUTION):
            settings += struct.pack("<BBH", _RESOLUTION, 1, max(resolutions))
        self._started = True
        self.hint = "the sensor accepted the start but sends no ECG: try pair: true, or a new battery"
        return self._ask(_START, _ECG, settings)
