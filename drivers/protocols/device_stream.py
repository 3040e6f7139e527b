"""One device across all its connections: bytes go in, and a Sink gets Chunks in order with explicit gaps."""

import secrets
from collections.abc import Callable
from dataclasses import replace

from drivers.chunk import Chunk
from drivers.protocols.clock import DeviceClock, Placed
from drivers.protocols.decoder import Decoder, Frame, Pulse, Send, Skip
from drivers.protocols.patch_stream import MAX_GAP_S
from drivers.protocols.pulses import PulseGrid
from drivers.protocols.sequencer import Sequencer
from drivers.source import Sink

_NEW_BOOT_AFTER_S = 0.9 * MAX_GAP_S


class DeviceStream:
    """`now_s` is a steady clock; `to_unix` turns one of its readings into Unix time."""

    def __init__(
        self, device: str, make_decoder: Callable[[], Decoder], sink: Sink, to_unix: Callable[[float], float]
    ) -> None:
        self._device, self._make_decoder, self._sink, self._to_unix = device, make_decoder, sink, to_unix
        self._sequencer = Sequencer(sink)
        self.decoder = make_decoder()
        self.battery_pct: float | None = None
        self.frames = 0  # of data, ever
        self._heard_s: float | None = None
        self._begin_boot()

    def connect(self) -> list[Send]:
        self.decoder = self._make_decoder()
        return self.decoder.start()

    def feed(self, data: bytes, now_s: float, characteristic: str = "") -> list[Send]:
        """Returns what to send back. Raises DeviceError."""
        replies = []
        for output in self.decoder.feed(data, characteristic):
            if isinstance(output, Send):
                replies.append(output)
            elif isinstance(output, Skip):
                self._sink.reject(output.reason, self._device)
            else:
                self._take(output, now_s)
        return replies

    def poll(self, now_s: float) -> None:
        """Give out what was held back for long enough. Call this a few times a second."""
        self._sequencer.expire(now_s)
        if self._clock:
            self._deliver_placed(self._clock.poll(now_s))

    def disconnect(self) -> None:
        self._sequencer.flush()
        self._pulses.unlink()
        if self._clock:
            self._deliver_placed(self._clock.unlink())

    @property
    def lag_s(self) -> float:
        """How old the newest placed samples were when they arrived."""
        return self._clock.lag_s if self._clock else 0.0

    @property
    def warning(self) -> str:
        """What is wrong with a stream that does arrive."""
        clock, signal = self._clock, self.decoder.format
        if not (clock and signal and signal.tick_s is None and clock.meter.disagrees):
            return ""
        measured_hz = clock.meter.measured_hz
        error_pct = 100 * (clock.rate_hz / measured_hz - 1)
        cure = "check the link"
        if "rate_hz" in self.decoder.options and signal.tick_modulus is None:
            cure = f"set rate_hz: {measured_hz:.0f}, or better, pace the sketch with a timer"
        return (
            f"samples arrive at {measured_hz:.0f} Hz but the rate should be {clock.rate_hz:g} Hz, so heart "
            f"rates may read {abs(error_pct):.0f} % too {'high' if error_pct > 0 else 'low'}: {cure}"
        )

    def _begin_boot(self) -> None:
        self._boot = secrets.token_hex(4)
        self._clock: DeviceClock | None = None
        self._pulses = PulseGrid()

    def _take(self, data: Frame | Pulse | Chunk, now_s: float) -> None:
        if self._heard_s is not None and now_s - self._heard_s > _NEW_BOOT_AFTER_S:
            self._begin_boot()
        self._heard_s = now_s
        self.frames += 1
        if isinstance(data, Chunk):
            battery_pct = self.battery_pct if data.battery_pct is None else data.battery_pct
            self._sequencer.push(replace(data, device=self._device, battery_pct=battery_pct), now_s)
        elif isinstance(data, Pulse):
            if chunk := self._pulses.push(data, now_s):
                self._deliver(chunk)
        elif data.count:
            assert self.decoder.format, "a decoder that gives Frames must state their format"
            self._clock = self._clock or DeviceClock(self.decoder.format, self._note)
            self._deliver_placed(self._clock.push(data, now_s))

    def _note(self, event: str) -> None:
        self._sink.note(event, self._device)

    def _deliver_placed(self, placed: list[Placed]) -> None:
        for item in placed:
            assert self._clock
            signal = self._clock.format
            self._deliver(
                Chunk(
                    samples=item.frame.samples,
                    rate_hz=self._clock.rate_hz,
                    unit=signal.unit,
                    index=item.index,
                    time_s=item.time_s,
                    lead_off=item.frame.lead_off,
                    range=signal.range,
                )
            )

    def _deliver(self, chunk: Chunk) -> None:
        time_s = None if chunk.time_s is None else self._to_unix(chunk.time_s)
        self._sink.deliver(
            replace(chunk, device=self._device, boot=self._boot, time_s=time_s, battery_pct=self.battery_pct)
        )
