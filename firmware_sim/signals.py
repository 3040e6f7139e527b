"""What a simulated firmware samples: the interface, and a recording played through it."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, slots=True, eq=False)
class Block:
    samples: NDArray[np.float64]  # (channels, count), in the signal's unit
    lead_off: bool = False

    @property
    def count(self) -> int:
        return int(self.samples.shape[1])


class Signal(Protocol):
    rate_hz: float
    unit: str
    channels: int

    def read(self, count: int) -> Block:
        """The next samples. Fewer than `count` means that the signal is over."""


class Replay:
    """Plays samples of shape (count,) or (channels, count) once, or round and round."""

    def __init__(
        self, samples: NDArray[Any], rate_hz: float, unit: str = "uV", *, loop: bool = False
    ) -> None:
        self._samples = np.atleast_2d(np.asarray(samples, np.float64))
        self._loop = loop
        self._position = 0
        self.rate_hz = rate_hz
        self.unit = unit
        self.channels = len(self._samples)

    def read(self, count: int) -> Block:
        start, self._position = self._position, self._position + count
        if self._loop:
            return Block(self._samples.take(np.arange(start, start + count), axis=1, mode="wrap"))
        return Block(self._samples[:, start : start + count])
