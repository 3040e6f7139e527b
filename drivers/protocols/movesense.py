"""Movesense: `/Meas/ECG/<rate>` over the GATT SensorData Protocol.

The vendor's sample firmware never answers a subscription, so arriving data is the only proof of one.
The `/mV` resource is avoided because public clients disagree on its scale.
"""

import numpy as np

from drivers.protocols.decoder import Decoder, DeviceError, Format, Frame, Options, Output, Send, Skip

SERVICE = "34802252-7185-4d5d-b431-630e7050e8f0"

_RATES_HZ = (125, 128, 200, 250, 256, 500, 512)
_SUBSCRIBE, _UNSUBSCRIBE = 1, 2
_RESULT, _DATA = 1, 2
_REFERENCE = 100  # any but 0, which the sample firmware takes for a free slot
_PACKET_SAMPLES = 16
_PACKET_BYTES = 6 + 4 * _PACKET_SAMPLES
_UV_PER_COUNT = 0.381469726563
_NO_SLOT = "the sensor has no free subscription: close other apps that use it, or take its battery out"
# The sample firmware sends its 507 big-endian.
_REFUSALS = {501: "the sensor does not offer this rate: set another rate_hz", 507: _NO_SLOT, 0xFB01: _NO_SLOT}


class MovesenseDecoder(Decoder):
    options = frozenset({"rate_hz"})
    hint = "touch both studs to wake the sensor, and check that its firmware is 2.3.0 or newer"

    def __init__(self, options: Options) -> None:
        self._rate_hz = options.rate_among(_RATES_HZ, default=250)
        self.format = Format(
            rate_hz=self._rate_hz,
            unit="uV",
            tick_s=1e-3,
            tick_modulus=1 << 32,
            jitter_samples=_PACKET_SAMPLES / 2,  # packets are lost whole
        )

    def start(self) -> list[Send]:
        path = f"/Meas/ECG/{self._rate_hz}".encode()
        return [*self.stop(), Send(bytes([_SUBSCRIBE, _REFERENCE]) + path)]

    def stop(self) -> list[Send]:
        return [Send(bytes([_UNSUBSCRIBE, _REFERENCE]))]

    def feed(self, data: bytes, characteristic: str = "") -> list[Output]:
        if len(data) < 4:
            return [Skip("malformed")]
        kind, reference = data[:2]
        if reference != _REFERENCE or kind not in (_RESULT, _DATA):
            return [Skip("unsupported")]
        if kind == _RESULT:
            # Any other failure may be the answer to the precautionary unsubscribe.
            if refusal := _REFUSALS.get(int.from_bytes(data[2:4], "little")):
                raise DeviceError(refusal)
            return []
        if len(data) < _PACKET_BYTES:
            self.hint = "packets arrive cut short (MTU under 73): update BlueZ or use a Bluetooth 4.2 adapter"
        if len(data) != _PACKET_BYTES:
            return [Skip("malformed")]
        samples = np.frombuffer(data, "<i4", offset=6) * _UV_PER_COUNT
        return [Frame(samples[None], int.from_bytes(data[2:6], "little"))]
