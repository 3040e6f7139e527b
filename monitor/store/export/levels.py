"""Samples -> whole numbers. Where a device's values are multiples of one decimal step, nothing is lost."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from monitor.store.export.content import Samples

_MOST_DECIMALS = 9
# No voltage comes near this; the analysis takes such a value for a missing one too.
_LARGEST = 1e15


@dataclass(slots=True)
class Extent:
    """What one channel's values span, and their common step."""

    lowest: float = math.inf
    highest: float = -math.inf
    _decimals: int = 0
    _divisor: int = 0

    @property
    def exact_step(self) -> Decimal | None:
        if self._decimals > _MOST_DECIMALS:
            return None
        return Decimal(self._divisor or 1).scaleb(-self._decimals)

    def steps(self, levels: int) -> Iterator[Decimal]:
        """The exact step, if there is one, then ever coarser ones from about the finest that could fit."""
        if step := self.exact_step:
            yield step
        power = math.floor(math.log10(max(self.highest - self.lowest, 1e-6) / levels))
        while True:
            yield from (Decimal(digit).scaleb(power) for digit in (1, 2, 5))
            power += 1

    def add(self, samples: Samples) -> None:
        values = samples[is_present(samples)]
        if not values.size:
            return
        self.lowest, self.highest = (
            min(self.lowest, float(values.min())),
            max(self.highest, float(values.max())),
        )
        while self._decimals <= _MOST_DECIMALS:
            scaled = values * 10.0**self._decimals
            whole = np.rint(scaled)
            if np.abs(whole).max() < 2**53 and np.allclose(scaled, whole, rtol=1e-13, atol=1e-10):
                self._divisor = math.gcd(self._divisor, int(np.gcd.reduce(whole.astype(np.int64))))
                return
            self._decimals, self._divisor = self._decimals + 1, self._divisor * 10


def is_present(samples: Samples) -> NDArray[np.bool_]:
    return np.abs(samples) < _LARGEST


def measure(pieces: Iterable[Samples], channels: int) -> list[Extent]:
    extents = [Extent() for _ in range(channels)]
    for piece in pieces:
        for extent, samples in zip(extents, piece, strict=True):
            extent.add(samples)
    for extent in extents:
        if extent.lowest > extent.highest:  # nothing but gap
            extent.add(np.zeros(1))
    return extents


@dataclass(frozen=True, slots=True)
class Scale:
    """A value is `(level - zero) * step`."""

    step: Decimal
    zero: int
    is_exact: bool


def to_levels(piece: Samples, scales: list[Scale], missing: int) -> NDArray[np.int32]:
    steps = np.array([[float(scale.step)] for scale in scales])
    zeros = np.array([[float(scale.zero)] for scale in scales])
    present = is_present(piece)
    return np.where(present, np.rint(np.where(present, piece, 0) / steps) + zeros, missing).astype("<i4")


def coarsest_rounding(scales: list[Scale]) -> float:
    return max((float(scale.step) for scale in scales if not scale.is_exact), default=0.0)
