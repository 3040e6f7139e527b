"""The one type in which samples travel."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Unit = Literal["V", "mV", "uV", "adu"]

# `adu` is absent on purpose: its scale is unknown.
MILLIVOLTS_PER_UNIT: dict[str, float] = {"V": 1000.0, "mV": 1.0, "uV": 0.001}
MIN_RATE_HZ = 100.0
MAX_RATE_HZ = 2000.0
MAX_CHANNELS = 3
DEVICE_NAME = re.compile(r"[A-Za-z0-9_-]{1,64}")


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class Chunk:
    """Consecutive samples of one device.

    Within one `boot` a source delivers chunks in order and without repeats, and keeps the rate, unit
    and channel count. An `index` beyond the end of the previous chunk is an explicit gap, as is a NaN.
    A new `boot` begins a new session.

    A device without a waveform (the Heart Rate service) sends chunks of zero channels with
    `rate_hz` 1, one column for each second that has passed, and `heart_rate_bpm`.
    """

    samples: NDArray[np.float64]  # (channels, count)
    rate_hz: float
    unit: Unit
    index: int = 0  # of the first sample, counted since `boot` began
    device: str = ""
    boot: str = ""
    time_s: float | None = None  # Unix time of the first sample
    lead_off: bool = False
    battery_pct: float | None = None
    range: tuple[float, float] | None = None  # lowest and highest value of the converter, in `unit`
    end: bool = False  # the session closes after these samples
    heart_rate_bpm: float | None = None
    rr_s: tuple[float, ...] = ()

    @property
    def channels(self) -> int:
        return int(self.samples.shape[0])

    @property
    def count(self) -> int:
        return int(self.samples.shape[1])

    @property
    def end_index(self) -> int:
        return self.index + self.count
