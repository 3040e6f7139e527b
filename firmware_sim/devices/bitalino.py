"""A BITalino (r)evolution with firmware 5.2. Every channel that is asked for carries the signal."""

from collections.abc import Sequence

from firmware_sim.devices.firmware import Firmware, Packet, convert
from firmware_sim.signals import Block, Signal

_UV_PER_COUNT = 3000 / 1024


def encode_frame(sequence: int, counts: Sequence[int], digital: int = 0) -> bytes:
    fields = [(digital, 4), *((count, 10 if n < 4 else 6) for n, count in enumerate(counts))]
    bits = f"{sequence:04b}0000" + "".join(f"{value:0{width}b}" for value, width in fields)
    size = (len(bits) + 7) // 8
    frame = bytearray(int(bits.ljust(8 * size, "0"), 2).to_bytes(size, "little"))
    register = 0
    for bit in "".join(f"{byte:08b}" for byte in frame):
        register = register << 1 | (bit == "1")
        if register & 0x10:
            register ^= 0x13
    frame[-1] |= register
    return bytes(frame)


class BitalinoFirmware(Firmware):
    """It starts only at the rate that is nearest to its signal's."""

    def __init__(self, signal: Signal) -> None:
        super().__init__(signal)
        self.enabled_channels = 0  # none while idle
        self._rate_hz = 1000
        self._sequence = 0

    def receive(self, data: bytes) -> list[Packet]:
        return [Packet(answer) for byte in data if (answer := self._obey(byte))]

    def _obey(self, byte: int) -> bytes:
        if byte == 0xFF or (self.enabled_channels and byte == 0):
            self.enabled_channels = 0
        elif self.enabled_channels:
            pass
        elif byte == 0x07:
            return b"BITalino_v5.2\n"
        elif byte == 0x0B:
            return bytes(17)  # one more than older firmware sends
        elif byte & 0x3F == 3:
            self._rate_hz = 10 ** (byte >> 6)
        elif byte & 3 == 1 and 0.5 < self._rate_hz / self.signal.rate_hz < 2:
            self.enabled_channels, self._sequence = (byte >> 2).bit_count(), 0
        return b""

    def _encode(self, block: Block) -> list[Packet]:
        packets = []
        for count in convert(block.samples[0], _UV_PER_COUNT, -512, 511) if self.enabled_channels else ():
            counts = [512 + count >> (0 if n < 4 else 4) for n in range(self.enabled_channels)]
            packets.append(Packet(encode_frame(self._sequence, counts)))
            self._sequence = (self._sequence + 1) % 16
        return packets
