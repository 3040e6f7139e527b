"""ProtoCentral's boards with their OpenView sketches."""

import struct

from firmware_sim.devices.firmware import Firmware, Packet, convert
from firmware_sim.signals import Block, Signal

_MAX3000X_UV_PER_COUNT = 1e6 / (2**17 * 80)
# Packet type, payload, bits of the converter, and microvolts a count. Only the ECG field is filled.
_BOARDS = {
    "ads1292r": (2, "<h7x", 16, 6.15),
    "max30001": (2, "<i8x", 18, _MAX3000X_UV_PER_COUNT),
    "max30003": (2, "<i8x", 18, _MAX3000X_UV_PER_COUNT),
    "healthypi5": (2, "<i18x", 18, _MAX3000X_UV_PER_COUNT),
    "healthypi5_batch": (3, "<8i18x", 18, _MAX3000X_UV_PER_COUNT),
}


class ProtoCentralFirmware(Firmware):
    """It lives on USB power, so it greets again after every unplugging."""

    def __init__(self, signal: Signal, *, board: str = "ads1292r") -> None:
        super().__init__(signal)
        self._type, self._layout, bits, self.uv_per_count = _BOARDS[board]
        self._highest = 2 ** (bits - 1) - 1
        self.block_samples = 8 if self._type == 3 else 1
        self._zero_without_leads = board == "ads1292r"
        self._has_greeted = False

    def link_lost(self) -> None:
        self._has_greeted = False

    def _encode(self, block: Block) -> list[Packet]:
        packets = [] if self._has_greeted else [Packet(b"Initialising the chip...\r\n")]
        self._has_greeted = True
        counts = convert(block.samples[0], self.uv_per_count, -self._highest - 1, self._highest)
        if block.lead_off and self._zero_without_leads:
            counts = [0] * block.count
        for at in range(0, block.count - self.block_samples + 1, self.block_samples):
            payload = struct.pack(self._layout, *counts[at : at + self.block_samples])
            packets.append(
                Packet(b"\x0a\xfa" + struct.pack("<HB", len(payload), self._type) + payload + b"\0\x0b")
            )
        return packets
