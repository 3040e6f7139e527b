"""What both networks read: the signal band-limited, free of mains, halved in rate and scaled.

The gain follows the signal's recent range, so the unit never matters. It stops at a floor that is
taken from the wearer's QRS height: without one, the silence of asystole would be blown up
into noise. The floor has a limit in turn, so that beats that have become small, or that follow an
artefact taken for beats, are still seen.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.analysis.compiled import Record, Records, compiled, inner
from monitor.analysis.signals import FLAT, GAP, LEAD_OFF, RATE_HZ, Flags, Samples
from monitor.analysis.vectors import count_flagged, lower_median

INPUT_RATE_HZ = RATE_HZ // 2
# How late a QRS peak leaves the filters.
FILTER_DELAY_S = 0.007
DEAD = GAP | FLAT | LEAD_OFF

_RANGES_KEPT = 5
_FLOOR_SHARE = 0.4  # of the QRS height
_DEEPEST_FLOOR = 8  # times the recent range
# After this long without any signal the network has nothing left to decide, and is not run.
_RESTS_AFTER_S = 3

_CHANNEL = np.dtype(
    [
        ("delays", np.float64, 8),  # two for each section of the filter
        ("high", np.float64),  # of the last second, as is the next
        ("low", np.float64),
        ("scale", np.float64),
        ("ranges", np.float64, _RANGES_KEPT),  # a ring
        ("range_count", np.int64),
        ("dead_s", np.int64),  # whole seconds in a row
    ]
)


class Prepared(NamedTuple):
    """Some seconds of a device. Each array starts with the axes (channel, second)."""

    filtered: Samples  # RATE_HZ values, in the signal's unit
    scaled: Samples  # INPUT_RATE_HZ values
    needs_network: NDArray[np.bool_]
    floorless_below: NDArray[np.float64]  # any QRS height under this gives the same `scaled`


def _section(kind: str, frequency_hz: float, q: float) -> list[float]:
    angle = 2 * math.pi * frequency_hz / RATE_HZ
    cosine, alpha = math.cos(angle), math.sin(angle) / (2 * q)
    numerator = {
        "high": [(1 + cosine) / 2, -1 - cosine, (1 + cosine) / 2],
        "low": [(1 - cosine) / 2, 1 - cosine, (1 - cosine) / 2],
        "notch": [1, -2 * cosine, 1],
    }[kind]
    return [value / (1 + alpha) for value in [*numerator, -2 * cosine, 1 - alpha]]


_SECTIONS = np.array(
    [
        _section("high", 0.6, math.sqrt(0.5)),
        _section("notch", 50, 4),
        _section("notch", 60, 4),
        _section("low", 45, math.sqrt(0.5)),
    ]
)


def new_input_state(channels: int) -> Records:
    state = np.zeros(channels, _CHANNEL)
    state["dead_s"] = _RESTS_AFTER_S
    return state


@inner
def _filter(samples: Samples, state: Record, filtered: Samples) -> tuple[float, float]:
    """Fills `filtered`, and returns its lowest and highest value."""
    high, low, delays = -np.inf, np.inf, state.delays
    for n in range(RATE_HZ):
        value = np.float64(samples[n])
        for k in range(4):
            out = _SECTIONS[k, 0] * value + delays[2 * k]
            delays[2 * k] = _SECTIONS[k, 1] * value - _SECTIONS[k, 3] * out + delays[2 * k + 1]
            delays[2 * k + 1] = _SECTIONS[k, 2] * value - _SECTIONS[k, 4] * out
            value = out
        filtered[n] = value
        high, low = max(high, value), min(low, value)
    for k in range(8):
        if abs(delays[k]) < 1e-25:  # denormal numbers would make a long flat line slow
            delays[k] = 0.0
    return low, high


@inner
def _prepare_second(
    samples: Samples, flags: Flags, state: Record, qrs_height: float, filtered: Samples, scaled: Samples
) -> float:
    """Fills `filtered` and `scaled`, and returns the scale that the signal would have without a floor."""
    low, high = _filter(samples, state, filtered)
    dead = count_flagged(flags, DEAD)
    state.dead_s = state.dead_s + 1 if dead == RATE_HZ else 0

    # Two seconds hold a beat even at 30 bpm.
    span = max(high, state.high) - min(low, state.low)
    state.high, state.low = high, low
    if dead < RATE_HZ // 2 and high > low:
        state.ranges[state.range_count % _RANGES_KEPT] = span
        state.range_count += 1
    known = min(state.range_count, _RANGES_KEPT)
    typical, floor = lower_median(state.ranges[:known]), _FLOOR_SHARE * qrs_height
    least = max((high - low) / 4, 1e-20)
    floorless = max(typical, least)
    target = max(floorless, min(floor, _DEEPEST_FLOOR * typical) or floor)
    start = max(state.scale, least) if known > 1 else target
    state.scale = target
    for n in range(INPUT_RATE_HZ):
        ratio = 4 * filtered[2 * n] / (start + (target - start) * n / INPUT_RATE_HZ)
        # A soft limit: an artefact many times the QRS must not swamp the layers behind.
        scaled[n] = 0.0 if flags[2 * n] & DEAD else ratio / math.sqrt(math.sqrt(1 + ratio * ratio / 4))
    return floorless


@compiled
def _prepare(
    samples: Samples, flags: Flags, state: Records, qrs_heights: NDArray[np.float64], out: Prepared
) -> None:
    filtered, scaled, needs_network, floorless_below = out
    for channel in range(samples.shape[0]):
        for second in range(samples.shape[1]):
            at, own = (channel, second), state[channel]
            scale = _prepare_second(
                samples[at], flags[at], own, qrs_heights[channel], filtered[at], scaled[at]
            )
            needs_network[at], floorless_below[at] = own.dead_s < _RESTS_AFTER_S, scale / _FLOOR_SHARE


def prepare_seconds(
    samples: Samples, flags: Flags, state: Records, qrs_heights: NDArray[np.float64]
) -> Prepared:
    """The next seconds of a device, given as (channel, second, sample). This moves `state` on."""
    shape = samples.shape[:2]
    scaled = np.empty((*shape, INPUT_RATE_HZ), np.float32)
    prepared = Prepared(np.empty_like(samples), scaled, np.empty(shape, np.bool_), np.empty(shape))
    _prepare(samples, flags, state, qrs_heights, prepared)
    return prepared


def prepare(samples: Samples, flags: Flags, floor: float) -> tuple[Samples, Samples]:
    """The whole seconds of one channel from a fresh start, filtered and scaled. The gain stops at `floor`."""
    shape = (1, samples.size // RATE_HZ, RATE_HZ)
    end = shape[1] * RATE_HZ
    samples, flags = samples[:end].reshape(shape).copy(), flags[:end].reshape(shape).copy()
    prepared = prepare_seconds(samples, flags, new_input_state(1), np.array([floor / _FLOOR_SHARE]))
    return prepared.filtered.ravel(), prepared.scaled.ravel()
