"""A Polar H10. Give it a signal at an off-nominal rate, such as TRUE_RATE_HZ: no real one runs at 130 Hz."""

import random

import numpy as np

from firmware_sim.devices import heart_rate
from firmware_sim.devices.firmware import Firmware, Packet, convert
from firmware_sim.signals import Block, Signal

SERVICE, CONTROL_POINT, DATA = (f"fb005c8{n}-02e7-f387-1cad-8acd2d8df0c8" for n in range(3))
TRUE_RATE_HZ = 130.17
LATE_FIRST_FRAME_S = 32.2

_POWER_ON_NS = 599_616_000_000_000_000  # the clock starts at 2019-01-01
_ECG_SETTINGS = bytes.fromhex("0001820001010e00")
_STEP_UV = 2.3
_TRANSIENT_UV, _TRANSIENT_DECAY_S = 11_291, 0.5
_STAMP_JITTER_NS = 15_000


class PolarFirmware(Firmware):
    """A stream that nobody stops goes on, also without a link. Before version 3 there is no ECG service."""

    block_samples = 73
    name_format = "Polar H10 {:08X}"
    advertised = (heart_rate.SERVICE,)

    def __init__(
        self,
        signal: Signal,
        *,
        first_frame_s: float = 0.0,
        revision: str = "3.1.1",
        mtu_exchanged: bool = True,
    ) -> None:
        super().__init__(signal)
        self.revision = revision
        ecg = {SERVICE: {CONTROL_POINT: ("read", "write", "indicate"), DATA: ("notify",)}}
        has_ecg = int(revision.partition(".")[0]) >= 3
        self.services = {heart_rate.SERVICE: {heart_rate.MEASUREMENT: ("notify",)}} | (ecg if has_ecg else {})
        self.running: set[int] = set()  # measurement types
        self.clock_ns = _POWER_ON_NS  # at power-on; change it to make the clock jump
        self._first_frame_s = first_frame_s
        self._mtu_exchanged = mtu_exchanged
        self._due_s = 0.0
        self._streamed = 0
        self._meter = heart_rate.PulseMeter(signal.rate_hz)
        self._measured_s = 0.0
        self._random = random.Random(0)

    def read(self, characteristic: str) -> bytes:
        return b"\x0f\x05" + bytes(15)

    def receive(self, data: bytes) -> list[Packet]:
        opcode, kind = data.ljust(2, b"\xff")[:2]
        answer = (
            bytes([opcode, kind]) + self._obey(opcode, kind, data[2:]) if self._mtu_exchanged else b"\0\1\n"
        )
        return [Packet(b"\xf0" + answer, CONTROL_POINT)]

    def _obey(self, opcode: int, kind: int, settings: bytes) -> bytes:
        """The status and what follows it."""
        if opcode not in (1, 2, 3):
            return b"\x01"
        if kind not in (0, 2):
            return b"\x03"
        if opcode == 1:
            acceleration = bytes.fromhex("0004190032006400c800010110000203020004000800")
            return b"\x00\x00" + (acceleration if kind else _ECG_SETTINGS)
        if (kind in self.running) == (opcode == 2):
            return b"\x06\x00"
        if opcode == 3:
            self.running.remove(kind)
            return b"\x00\x00"
        if not settings or (kind == 0 and settings != _ECG_SETTINGS):
            return b"\x05\x00"
        self.running.add(kind)
        if kind == 0:
            self._due_s, self._streamed = self.now_s + self._first_frame_s, 0
        return b"\x00\x00" + bytes([kind // 2])

    def _encode(self, block: Block) -> list[Packet]:
        packets = []
        self._meter.listen(block)
        if self.now_s >= self._measured_s:
            self._measured_s += 1
            packets.append(self._meter.measurement())
        rate_hz = self.signal.rate_hz
        jitter_ns = self._random.randint(-_STAMP_JITTER_NS, _STAMP_JITTER_NS)
        last_ns = self.clock_ns + round((self.sampled + block.count - 1) / rate_hz * 1e9) + jitter_ns
        stamp = last_ns.to_bytes(8, "little")
        if 2 in self.running:
            packets.append(Packet(b"\x02" + stamp + b"\x01" + bytes.fromhex("00000000e803") * 36, DATA))
        if 0 in self.running and self.now_s >= self._due_s:
            since_start_s = (self._streamed + np.arange(block.count)) / rate_hz
            self._streamed += block.count
            microvolts = block.samples[0] + _TRANSIENT_UV * np.exp(-since_start_s / _TRANSIENT_DECAY_S)
            values = (round(step * _STEP_UV) for step in convert(microvolts, _STEP_UV, -8695, 8695))
            body = b"".join(value.to_bytes(3, "little", signed=True) for value in values)
            packets.append(Packet(b"\x00" + stamp + b"\x00" + body, DATA))
        return packets
