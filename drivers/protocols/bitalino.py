"""BITalino (r)evolution: 10-bit channels in frames with a 4-bit counter, a 4-bit CRC and no sync byte.

The status command is never sent, as the length of its answer depends on the firmware.
"""

import numpy as np

from drivers.protocols.counted import CountedFramer, Run
from drivers.protocols.decoder import Decoder, Format, Frame, Options, Output, Send

_GO_IDLE, _VERSION, _STOP = b"\xff", b"\x07", b"\x00"
_RATE_COMMANDS = {100: b"\x83", 1000: b"\xc3"}
_COMMAND_PAUSE_S = 0.1
_FRAME_BYTES = (3, 4, 6, 7, 8, 8)
# A frame is the tail of a 64-bit little-endian word. Shift and width of each enabled channel in it:
_FIELDS = ((42, 10), (32, 10), (22, 10), (12, 10), (6, 6), (0, 6))
_SPAN_MV = 3.3 / 1100 * 1000
_NAME = b"BITalino"


def _remainder(register: int) -> int:
    for bit in range(11, 3, -1):
        if register >> bit & 1:
            register ^= 0x13 << (bit - 4)
    return register


_REMAINDERS = bytes(_remainder(register) for register in range(1 << 12))


def sequence_of(frame: bytes) -> int | None:
    """The frame's sequence number, or None if its CRC is wrong."""
    register = 0
    for byte in frame[:-1]:
        register = _REMAINDERS[register << 8 | byte]
    register = _REMAINDERS[register << 8 | frame[-1] & 0xF0]
    return frame[-1] >> 4 if register == frame[-1] & 0x0F else None


def counts_of(frames: bytes, channels: int) -> list[list[int]]:
    """The converter's counts in whole frames, one list for each enabled channel."""
    size = _FRAME_BYTES[channels - 1]
    words = [
        int.from_bytes(frames[at : at + size], "little") << 8 * (8 - size)
        for at in range(0, len(frames), size)
    ]
    return [[word >> shift & (1 << bits) - 1 for word in words] for shift, bits in _FIELDS[:channels]]


class BitalinoDecoder(Decoder):
    options = frozenset({"rate_hz", "channels"})
    hint = "switch the board on; over Bluetooth, pair it and bind its RFCOMM port"

    def __init__(self, options: Options) -> None:
        self._rate_hz = options.rate_among(tuple(_RATE_COMMANDS), default=1000)
        self._channels = options.channels_up_to(6, default=2)
        self.format = Format(
            rate_hz=self._rate_hz,
            unit="mV",
            range=(-_SPAN_MV / 2, (1023 / 1024 - 0.5) * _SPAN_MV),
            tick_modulus=16,
        )
        self._greeting: bytes | None = b""  # None once the board has been started
        self._framer = CountedFramer(_FRAME_BYTES[len(self._channels) - 1], sequence_of, 16, lock_on=5)

    def start(self) -> list[Send]:
        return [Send(_GO_IDLE, _COMMAND_PAUSE_S), Send(_VERSION, _COMMAND_PAUSE_S)]

    def stop(self) -> list[Send]:
        # To an idle board the stop byte would mean a new battery threshold.
        return [Send(_STOP)] if self._greeting is None else []

    def feed(self, data: bytes, characteristic: str = "") -> list[Output]:
        outputs: list[Output] = []
        if self._greeting is not None:
            before, name, after = (self._greeting + data).partition(_NAME)
            _, line_feed, data = after.partition(b"\n")
            if not line_feed:
                self._greeting = name or before[-len(_NAME) :]
                return outputs
            self._greeting = None
            mask = sum(1 << channel - 1 for channel in self._channels)
            outputs += [Send(_RATE_COMMANDS[self._rate_hz], _COMMAND_PAUSE_S), Send(bytes([mask << 2 | 1]))]
        return outputs + [self._frame(x) if isinstance(x, Run) else x for x in self._framer.feed(data)]

    def _frame(self, run: Run) -> Frame:
        ascending = np.array(counts_of(run.packets, len(self._channels)), dtype=np.float64)
        counts = ascending[[sorted(self._channels).index(channel) for channel in self._channels]]
        return Frame((counts / 1024 - 0.5) * _SPAN_MV, run.first_counter)
