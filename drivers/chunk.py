"""The one type in which samples travel. It has no slots, which pickle would copy in Python."""

import math
import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

Unit = Literal["V", "mV", "uV", "adu"]

# `adu` is absent on purpose: its scale is unknown.
MILLIVOLTS_PER_UNIT: dict[str, float] = {"V": 1000.0, "mV": 1.0, "uV": 0.001}
MIN_RATE_HZ = 100.0
MAX_RATE_HZ = 2000.0
MAX_CHANNELS = 3
DEVICE_NAME = re.compile(r"[A-Za-z0-9_-]{1,64}")

MILLI_G_PER_UNIT: dict[str, float] = {"g": 1000.0, "mg": 1.0, "m/s^2": 1000 / 9.80665}
MIN_ACC_RATE_HZ = 5.0
MAX_ACC_RATE_HZ = 2000.0
MAX_MILLI_G = 500_000.0  # beyond any sensor that is worn
# Acceleration that has a stream of its own rides on the next chunk, so that the ECG never waits for it.
MAX_ACC_LAG_S = 2.0


@dataclass(frozen=True, eq=False)
class Acceleration:
    """Consecutive readings of a three-axis sensor, gravity included. NaN is a reading that was lost."""

    samples_mg: NDArray[np.float64]
    """Of shape (3, count)."""
    rate_hz: float
    offset_s: float = 0.0
    """The time from the chunk's first sample to the first reading, down to -2."""

    @property
    def count(self) -> int:
        return int(self.samples_mg.shape[1])

    @property
    def is_well_formed(self) -> bool:
        """Code of any origin may have made it. A measured rate may lie a little outside the limits."""
        try:
            return (
                self.samples_mg.shape == (3, self.count)
                and self.samples_mg.dtype.kind in "fiu"
                and 0.9 * MIN_ACC_RATE_HZ <= self.rate_hz <= 1.1 * MAX_ACC_RATE_HZ
                and math.isfinite(self.offset_s)
            )
        except (AttributeError, IndexError, TypeError):
            return False

    def readings_before(self, time_s: float) -> int:
        """How many were taken before this time from the chunk's first sample."""
        return min(max(math.ceil((time_s - self.offset_s) * self.rate_hz - 1e-6), 0), self.count)


@dataclass(frozen=True, eq=False, kw_only=True)
class Chunk:
    """Consecutive samples of one device.

    Within one `boot` a source delivers chunks in order and without repeats, and keeps the rate, unit
    and channel count. An `index` beyond the end of the previous chunk is an explicit gap, as is a NaN.
    A new `boot` begins a new session.

    A device without a waveform (the Heart Rate service) sends chunks of zero channels with
    `rate_hz` 1, one column for each second that has passed, and `heart_rate_bpm`.
    """

    samples: NDArray[np.float64]
    """Of shape (channels, count)."""
    rate_hz: float
    unit: Unit
    index: int = 0
    """The number of samples before these, since `boot` began."""
    device: str = ""
    boot: str = ""
    time_s: float | None = None
    """The Unix time of the first sample."""
    lead_off: bool = False  # of the whole device
    channels_off: tuple[bool, ...] = ()
    """One flag a channel, where `lead_off` is for the whole device."""
    battery_pct: float | None = None
    range: tuple[float, float] | None = None
    """The converter's lowest and highest value, in `unit`."""
    end: bool = False
    """The session closes after these samples."""
    heart_rate_bpm: float | None = None
    rr_s: tuple[float, ...] = ()
    acc: Acceleration | None = None

    @property
    def channels(self) -> int:
        return len(self.samples)

    @cached_property
    def count(self) -> int:
        return int(self.samples.shape[1])

    @cached_property
    def end_index(self) -> int:
        return self.index + self.count

    def part(self, first_index: int, end_index: int) -> Self:
        """What lies within a range of indexes that it reaches into. Parts side by side lose nothing."""
        skipped, end = max(first_index - self.index, 0), min(end_index - self.index, self.count)
        if skipped == 0 and end == self.count:
            return self
        return replace(
            self,
            samples=self.samples[:, skipped:end],
            index=self.index + skipped,
            time_s=None if self.time_s is None else self.time_s + skipped / self.rate_hz,
            rr_s=self.rr_s if end == self.count else (),
            acc=self.acc and self._acc_part(self.acc, skipped, end),
        )

    def _acc_part(self, acc: Acceleration, skipped: int, end: int) -> Acceleration | None:
        # Readings from before the chunk stay with its first sample, and those from after it with its last.
        first = acc.readings_before(skipped / self.rate_hz) if skipped else 0
        last = acc.readings_before(end / self.rate_hz) if end < self.count else acc.count
        offset_s = acc.offset_s + first / acc.rate_hz - skipped / self.rate_hz
        return Acceleration(acc.samples_mg[:, first:last], acc.rate_hz, offset_s) if first < last else None


def chunk_of(samples: NDArray[np.float64], fields: dict[str, Any]) -> Chunk:
    """`Chunk(samples=samples, **fields)` at a third of the cost, for code that makes thousands a second.

    Nothing is checked, and `index` must be given. A field that is left out stays the class's default.
    """
    chunk, count = object.__new__(Chunk), samples.shape[1]
    vars(chunk).update(fields, samples=samples, count=count, end_index=fields["index"] + count)
    return chunk
