"""A Movesense sensor with the stock firmware, or with the vendor's sample app, which answers nothing."""

import struct

from firmware_sim.devices.firmware import Firmware, Packet, convert
from firmware_sim.signals import Block, Signal

SERVICE, COMMANDS, DATA = (f"3480{n}-7185-4d5d-b431-630e7050e8f0" for n in ("2252", "0001", "0002"))

_RATES_HZ = (125, 128, 200, 250, 256, 500, 512)
_SLOTS = 4


class MovesenseFirmware(Firmware):
    """It offers only the rate that is nearest to its signal's."""

    block_samples = 16
    name_format = "Movesense {:012d}"
    revision = "2.3.0"

    def __init__(self, signal: Signal, *, sample_app: bool = False, uptime_ms: int = 0) -> None:
        super().__init__(signal)
        self.services = {SERVICE: {COMMANDS: ("write",), DATA: ("notify",)}}
        self.subscriptions: set[int] = set()
        self.uptime_ms = uptime_ms  # when the signal begins
        self._sample_app = sample_app
        self._path = b"/Meas/ECG/%d" % min(_RATES_HZ, key=lambda rate_hz: abs(rate_hz - signal.rate_hz))

    def link_lost(self) -> None:
        self.subscriptions.clear()

    def receive(self, data: bytes) -> list[Packet]:
        opcode, reference = data.ljust(2, b"\xff")[:2]
        if opcode == 1 and len(self.subscriptions) >= _SLOTS:
            return [Packet(struct.pack(">BBH" if self._sample_app else "<BBH", 1, reference, 507), DATA)]
        if opcode == 1 and data[2:] == self._path:
            self.subscriptions.add(reference)
            status = 200
        elif opcode == 2 and reference in self.subscriptions:
            self.subscriptions.remove(reference)
            status = 200
        else:
            status = 501 if data[2:].startswith(b"/Meas/ECG/") else 404
        return [] if self._sample_app else [Packet(struct.pack("<BBH", 1, reference, status), DATA)]

    def _encode(self, block: Block) -> list[Packet]:
        if self.is_over:
            return []
        stamp_ms = (self.uptime_ms + int(self.now_s * 1000 + 1e-6)) % 2**32
        counts = convert(block.samples[0], 0.381469726563, -(2**17), 2**17 - 1)
        return [Packet(struct.pack("<BBI16i", 2, ref, stamp_ms, *counts), DATA) for ref in self.subscriptions]
