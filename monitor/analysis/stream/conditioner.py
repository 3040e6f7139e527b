"""Any device's samples -> the analysis form of `monitor.analysis.signals`, one second at a time.

Resampling is causal, so the output runs `DELAY_S` behind the input: output sample `n` shows the
signal at `n / RATE_HZ - DELAY_S`. A second can thus be judged as soon as its last sample is in.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from drivers.chunk import Chunk
from monitor.analysis.compiled import Record, Records, compiled, inner
from monitor.analysis.signals import (
    DELAY_S,
    DELAY_SAMPLES,
    DOUBTED,
    FLAT,
    GAP,
    LEAD_OFF,
    RATE_HZ,
    SATURATED,
    Flags,
    Samples,
)
from monitor.analysis.stream.seconds import RawSecond, SecondCutter
from monitor.analysis.vectors import copy

_PHASES = 256
# A lively signal that keeps one value has frozen. A coarse or noise-free one, known by how often it
# repeats a value, may rest between two slow beats.
_FLAT_AFTER_S = 0.6
_COARSE_FLAT_AFTER_S = 2.2
_COARSE_REPEAT_SHARE = 0.3
# Without a stated range, a rail shows as the largest or smallest value so far, held this long.
_RAIL_AFTER_S = 0.04
# A longer step than this after a gap is taken for a new electrode offset and removed.
_LONGEST_BRIDGE_S = 0.1
_LARGEST_VALUE = 1e15
# One sample is left out if it jumps this many times further than any has in the last few seconds.
_WILD_STEP, _STEP_MEMORY_S = 5, 4
# On a converter whose count is this share of the QRS, asystole is a constant like any other.
_COARSE_COUNT = 0.025

# The filter's taps are padded to a multiple of this, so that the compiler runs them all in vector lanes.
_TAP_BLOCK = 16

_CHANNEL = np.dtype(
    [
        ("offset", np.float64),
        ("sign", np.float64),
        ("last", np.float64),  # the last value that was taken; NaN before the first
        ("run", np.int64),  # of samples with that value
        ("lowest", np.float64),
        ("highest", np.float64),
        ("missing", np.int64),  # samples in a row
        ("change_share", np.float64),  # of recent samples that differ from the one before
        ("flat_run", np.float64),  # the run that counts as flat
        ("flat_before", np.int64),  # samples of earlier seconds that have turned out flat in this one
        ("largest_step", np.float64),  # of the last few seconds
        ("is_held", np.int64),  # the last sample was left out as wild
        ("smallest_step", np.float64),  # ever, which is the converter's count
        ("qrs_height", np.float64),
    ]
)


class _Input(NamedTuple):
    """One second for the kernel."""

    samples: NDArray[np.float64]
    said: Flags
    rate_hz: float
    first_position: float  # of the first output sample, in input samples from the first of these
    low_rail: float
    high_rail: float


class Conditioned(NamedTuple):
    """Some seconds in the analysis form. Each array starts with the axes (channel, second)."""

    samples: Samples
    flags: Flags
    flat_before: NDArray[np.int64]  # samples before that second which now turn out to begin a flat stretch
    fine_above: NDArray[np.float64]  # any QRS height over this gives the same flags


@functools.lru_cache(maxsize=64)
def _interpolation_table(rate_hz: float) -> Samples:
    """A windowed sinc for each fraction of a sample. It passes what both rates can hold."""
    cutoff = min(1.0, 0.92 * RATE_HZ / rate_hz) if rate_hz > RATE_HZ else 1.0
    half = int(DELAY_S * rate_hz)
    distance = np.arange(-half + 1, half + 1) - np.arange(_PHASES + 1)[:, None] / _PHASES
    taper = np.i0(6.0 * np.sqrt(np.clip(1 - (distance / half) ** 2, 0, 1)))
    table = np.sinc(cutoff * distance) * taper
    table /= table.sum(axis=1, keepdims=True)
    return np.pad(table.astype(np.float32), ((0, 0), (0, -2 * half % _TAP_BLOCK)))


@inner
def _level_and_flag(second: _Input, channel: int, state: Record, levelled: Samples, flags: Flags) -> None:
    raw, rate_hz, low_rail, high_rail = (
        second.samples[channel],
        second.rate_hz,
        second.low_rail,
        second.high_rail,
    )
    state.flat_before = 0
    rail_run = max(4, int(_RAIL_AFTER_S * rate_hz))
    fading = 1 - 1 / (_STEP_MEMORY_S * rate_hz)
    for i in range(raw.size):
        value = raw[i]
        flags[i] = 0
        if not abs(value) < _LARGEST_VALUE:
            flags[i] = GAP
            state.missing += 1
            levelled[i] = 0.0 if math.isnan(state.last) else state.sign * (state.last - state.offset)
            continue
        step = abs(value - state.last)
        if step > _WILD_STEP * state.largest_step > 0 and not (state.is_held or state.missing):
            # If the next sample bears it out, a true jump has only come one sample late.
            state.is_held = 1
            levelled[i] = state.sign * (state.last - state.offset)
            continue
        state.is_held = 0
        if step > 0 and not state.missing:
            state.largest_step = max(state.largest_step * fading, step)
            state.smallest_step = min(state.smallest_step, step)
        if math.isnan(state.last):
            state.offset = state.lowest = state.highest = value
        elif state.missing > _LONGEST_BRIDGE_S * rate_hz:
            state.offset += value - state.last
        state.missing = 0
        # Any rule that flips with the lead makes the result independent of polarity; this is the first.
        if state.sign == 0 and value != state.offset and value != state.last:
            state.sign = 1.0 if value > state.last else -1.0
        changed = value != state.last
        state.change_share += (changed - state.change_share) / (2 * rate_hz)
        if changed:
            coarse = 1 - state.change_share > _COARSE_REPEAT_SHARE
            state.flat_run = int((_COARSE_FLAT_AFTER_S if coarse else _FLAT_AFTER_S) * rate_hz)
            # A heart glides to rest. An electrode that comes off jumps.
            if (
                0 < _COARSE_COUNT * state.qrs_height < state.smallest_step
                and step < 2.5 * state.smallest_step
            ):
                state.flat_run = np.inf
        state.run = 1 if changed else state.run + 1
        state.last = value
        state.lowest = min(state.lowest, value)
        state.highest = max(state.highest, value)
        levelled[i] = state.sign * (value - state.offset)

        run = state.run
        at_extreme = (value == state.lowest) != (value == state.highest)
        if value <= low_rail or value >= high_rail:
            flags[i] = SATURATED
            state.flat_run = min(state.flat_run, int(_COARSE_FLAT_AFTER_S * rate_hz))
        elif at_extreme and run >= rail_run:
            for earlier in range(max(0, i + 1 - run) if run == rail_run else i, i + 1):
                flags[earlier] = SATURATED
        if run > state.flat_run:
            flags[i] |= FLAT
        elif run == state.flat_run:
            for earlier in range(max(0, i + 1 - run), i + 1):
                flags[earlier] |= FLAT
            state.flat_before = max(0, run - i - 1)


@compiled
def _condition_second(
    second: _Input, table: Samples, state: Records, tails: tuple[Samples, Flags], out: Conditioned, row: int
) -> None:
    """Fills one `row` of `out`. The `tails` hold each channel's last input samples and their flags."""
    (tail, tail_flags), said, count = tails, second.said, second.samples.shape[1]
    kept, reach, step = tail.shape[1], int(DELAY_S * second.rate_hz), second.rate_hz / RATE_HZ
    end = kept + count
    line, line_flags = np.zeros(end + _TAP_BLOCK, np.float32), np.zeros(end, np.uint8)
    for channel in range(state.size):
        copy(tail[channel], line)
        copy(tail_flags[channel], line_flags)
        own_state, new_flags = state[channel], line_flags[kept:]
        out.fine_above[channel, row] = own_state.smallest_step / _COARSE_COUNT
        _level_and_flag(second, channel, own_state, line[kept:], new_flags)
        for i in range(said.shape[1]):
            own = new_flags[i]
            if said[channel, i] == LEAD_OFF or (said[channel, i] and own & (GAP | FLAT)):
                # A device with its leads off may have no reading to send; nothing was lost.
                new_flags[i] = own & (0xFF ^ GAP) | LEAD_OFF
            elif said[channel, i]:
                new_flags[i] = own | DOUBTED
        samples, flags = out.samples[channel, row], out.flags[channel, row]
        for n in range(RATE_HZ):
            position = kept + second.first_position + n * step
            whole = min(int(position), end - reach - 1)
            phase = min(int((position - whole) * _PHASES + 0.5), _PHASES)
            # About the centre's value, so that a constant stays exactly that. Unsigned places need no check
            # for a negative index, which would keep the loop out of vector lanes.
            level, total, first = line[whole], np.float32(0.0), np.uint64(whole + 1 - reach)
            for tap in range(np.uint64(table.shape[1])):
                total += table[np.uint64(phase), tap] * (line[first + tap] - level)
            samples[n] = level + total
            seen = line_flags[whole]
            for i in range(whole + 1, int(position + step)):
                seen |= line_flags[i]
            flags[n] = seen
        for n in range(DELAY_SAMPLES + 1 if own_state.flat_before else 0):
            flags[n] |= FLAT
        flat_before = int(own_state.flat_before * RATE_HZ / second.rate_hz)
        out.flat_before[channel, row] = max(0, flat_before - DELAY_SAMPLES)
        copy(line[count:end], tail[channel])
        copy(line_flags[count:], tail_flags[channel])


class Conditioner:
    """Brings one device's seconds into the analysis form."""

    __slots__ = ("_rate_hz", "_state", "_tails")

    def __init__(self, rate_hz: float, channels: int) -> None:
        self._rate_hz = float(rate_hz)
        self._state = np.zeros(channels, _CHANNEL)
        self._state["last"], self._state["smallest_step"] = np.nan, np.inf
        shape = (channels, 2 * int(DELAY_S * rate_hz) + 2)
        self._tails = (np.zeros(shape, np.float32), np.zeros(shape, np.uint8))

    def copy(self) -> "Conditioner":
        twin = Conditioner.__new__(Conditioner)
        twin._rate_hz, twin._state = self._rate_hz, self._state.copy()
        twin._tails = (self._tails[0].copy(), self._tails[1].copy())
        return twin

    def next_seconds(self, seconds: Sequence[RawSecond], qrs_heights: NDArray[np.float64]) -> Conditioned:
        shape, rate_hz = (self._state.size, len(seconds)), self._rate_hz
        samples, flags = np.empty((*shape, RATE_HZ), np.float32), np.empty((*shape, RATE_HZ), np.uint8)
        out = Conditioned(samples, flags, np.empty(shape, np.int64), np.empty(shape))
        table, self._state["qrs_height"] = _interpolation_table(rate_hz), qrs_heights
        for row, raw in enumerate(seconds):
            low, high = raw.rails or (-math.inf, math.inf)
            margin = (high - low) * 5e-4 if raw.rails else 0.0
            first_position = (raw.start_s - DELAY_S) * rate_hz - raw.first_index
            second = _Input(raw.samples, raw.said, rate_hz, first_position, low + margin, high - margin)
            _condition_second(second, table, self._state, self._tails, out, row)
        return out


def condition(samples: ArrayLike, rate_hz: float) -> tuple[Samples, Flags]:
    """The whole seconds of one channel, just as the core would see them."""
    chunk = Chunk(samples=np.array(samples, dtype=np.float64, ndmin=2), rate_hz=rate_hz, unit="adu")
    seconds = list(SecondCutter(chunk).cut(chunk, 0))
    out = Conditioner(rate_hz, 1).next_seconds(seconds, np.zeros(1))
    flags = out.flags.ravel()
    for second in np.flatnonzero(out.flat_before[0]):
        flags[max(0, second * RATE_HZ - out.flat_before[0, second]) : second * RATE_HZ] |= FLAT
    return out.samples.ravel(), flags
