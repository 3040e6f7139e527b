"""Cuts chunks of any size into whole seconds, which is why chunk size never changes a result."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from drivers.chunk import MAX_CHANNELS, MAX_RATE_HZ, MIN_RATE_HZ, Chunk
from drivers.errors import InputError
from monitor.analysis.signals import DOUBTED, LEAD_OFF, Flags
from monitor.model.events import Gap

_NOTHING_SAID = np.zeros((0, 0), np.uint8)


@dataclass(slots=True, eq=False)
class RawSecond:
    """One whole second as the device sent it."""

    start_s: int
    first_index: int  # counted from the session's first sample
    samples: NDArray[np.float64]
    said: Flags  # the device's word on each sample: 0, LEAD_OFF or DOUBTED. Empty if it gave none
    rails: tuple[float, float] | None = None
    gaps: tuple[Gap, ...] = ()  # that ended in it


def _said_of(chunk: Chunk) -> Flags | int | None:
    """One flag for several channels does not say which is off, so those that carry signal are still read."""
    if any(chunk.channels_off) and len(chunk.channels_off) == chunk.channels:
        return np.array(chunk.channels_off, np.uint8)[:, None] * np.uint8(LEAD_OFF)
    return None if not chunk.lead_off else LEAD_OFF if chunk.channels == 1 else DOUBTED


class SecondCutter:
    """Gathers one device's samples into seconds, and finds the gaps among them."""

    __slots__ = ("_filled", "_gap_start", "_rails", "_rate_hz", "_second")

    def __init__(self, first: Chunk) -> None:
        if not MIN_RATE_HZ * 0.98 <= first.rate_hz <= MAX_RATE_HZ * 1.02:
            raise InputError(
                f"a sample rate of {first.rate_hz:g} Hz cannot be analysed; "
                f"it must be {MIN_RATE_HZ:g}-{MAX_RATE_HZ:g} Hz"
            )
        if first.channels > MAX_CHANNELS:
            raise InputError(
                f"{first.channels} channels are too many; give at most {MAX_CHANNELS}, as (channels, samples)"
            )
        self._rate_hz = first.rate_hz
        self._rails: tuple[float, float] | None = None
        self._gap_start: int | None = None
        self._begin_second(0, 0, first.channels)

    def cut(self, chunk: Chunk, missing: int) -> Iterator[RawSecond]:
        """The seconds that are completed by `missing` lost samples and then the chunk's."""
        seconds = self._fill(chunk.samples, _said_of(chunk), chunk.range)
        if not missing:
            return seconds
        return chain(self._fill(np.broadcast_to(np.nan, (chunk.channels, missing)), None, None), seconds)

    def flush(self, seconds: int) -> Iterator[RawSecond]:
        """Close the last gap, then pad the last second and add more, so that what lags behind comes out."""
        self._note_gaps()
        self._close_gap(self._second.first_index + self._filled)
        for _ in range(seconds):
            self._second.samples[:, self._filled :] = np.nan
            yield self._complete_second()

    def _fill(
        self, samples: np.ndarray, said: Flags | int | None, rails: tuple[float, float] | None
    ) -> Iterator[RawSecond]:
        self._rails = rails or self._rails
        taken, count = 0, samples.shape[1]
        while taken < count:
            second = self._second
            size = min(count - taken, second.samples.shape[1] - self._filled)
            room = slice(self._filled, self._filled + size)
            second.samples[:, room] = samples if size == count else samples[:, taken : taken + size]
            if said is not None:
                second.said = second.said if second.said.size else np.zeros(second.samples.shape, np.uint8)
                second.said[:, room] = said
            self._filled += size
            taken += size
            if self._filled == second.samples.shape[1]:
                # The sum of squares is the quickest way to learn that every sample has a value.
                if self._gap_start is not None or not math.isfinite(np.vdot(second.samples, second.samples)):
                    self._note_gaps()
                yield self._complete_second()

    def _begin_second(self, start_s: int, first_index: int, channels: int) -> None:
        end_index = math.ceil((start_s + 1) * self._rate_hz - 1e-6)
        self._second = RawSecond(
            start_s, first_index, np.empty((channels, end_index - first_index)), _NOTHING_SAID
        )
        self._filled = 0

    def _complete_second(self) -> RawSecond:
        second = self._second
        second.rails, (channels, count) = self._rails, second.samples.shape
        self._begin_second(second.start_s + 1, second.first_index + count, channels)
        return second

    def _note_gaps(self) -> None:
        second = self._second
        lost = np.atleast_1d(~np.isfinite(second.samples[:, : self._filled]).any(axis=0))
        if second.said.size:
            lost &= ~second.said[:, : self._filled].all(axis=0)
        for at in np.flatnonzero(np.diff(lost, prepend=self._gap_start is not None)).tolist():
            if lost[at]:
                self._gap_start = second.first_index + at
            else:
                self._close_gap(second.first_index + at)

    def _close_gap(self, end: int) -> None:
        if (start := self._gap_start) is not None:
            self._second.gaps += (Gap(start / self._rate_hz, end / self._rate_hz, end - start),)
        self._gap_start = None
