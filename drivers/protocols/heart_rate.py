"""The standard Bluetooth Heart Rate service: a rate and RR intervals, no waveform."""

import struct

from drivers.protocols.decoder import Decoder, Output, Pulse, Skip

SERVICE = "0000180d-0000-1000-8000-00805f9b34fb"
MEASUREMENT = "00002a37-0000-1000-8000-00805f9b34fb"

_WIDE_RATE, _CONTACT, _SENSES_CONTACT, _HAS_ENERGY, _HAS_RR = (1 << bit for bit in range(5))


def parse_measurement(data: bytes) -> Pulse | None:
    """None if the bytes are not what their flags announce."""
    if not data:
        return None
    flags = data[0]
    rate_end = 3 if flags & _WIDE_RATE else 2
    rr_start = rate_end + (2 if flags & _HAS_ENERGY else 0)
    intervals = data[rr_start:] if flags & _HAS_RR else b""
    if len(data) < rr_start or len(intervals) % 2:
        return None
    return Pulse(
        heart_rate_bpm=int.from_bytes(data[1:rate_end], "little"),
        rr_s=tuple(ticks / 1024 for (ticks,) in struct.iter_unpack("<H", intervals)),
        contact=bool(flags & _CONTACT) if flags & _SENSES_CONTACT else None,
    )


class HeartRateDecoder(Decoder):
    hint = "moisten the electrodes and put the strap on"

    def feed(self, data: bytes, characteristic: str = MEASUREMENT) -> list[Output]:
        if characteristic != MEASUREMENT:
            return []
        return [parse_measurement(data) or Skip("malformed")]
