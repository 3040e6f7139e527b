"""The compiled sift: the first intrinsic mode of eight signals at once.

A row of a "bundle" holds one sample of each of the eight trials, and then the same eight negated.
The upper envelope of a negated signal is its negated lower envelope, so one pass finds both.

Envelopes are natural cubic splines through the maxima. Trials have their maxima at different
samples, so every sample does the arithmetic of a knot and a mask decides which lanes keep the result.
"""

import numpy as np

from monitor.analysis.compiled import compiled, inner
from monitor.analysis.quality.lanes import LANES, aligned, load, spread, store, swap_halves, total, where
from monitor.analysis.signals import Samples

TRIALS = LANES // 2

_SIGNS = np.repeat(np.array([1, -1], np.float32), TRIALS)
# As the width of the piece before the first knot, this leaves the spline straight at that knot.
_ENDLESS = 1e9


@inner
def _eliminate(bundle: Samples, pieces: Samples) -> None:
    """The forward half of the Thomas algorithm.

    Each knot gets four rows of `pieces`, about the piece that ends there: its width (0 where the
    sample is no knot), its slope, and the two terms that give the bend at its start from that at its
    end. At either end of the signal the envelope stays level with the nearest maximum, unless the
    signal rises above that.
    """
    last = len(bundle) - 1
    zero, one = spread(0.0), spread(1.0)
    before = knot = load(bundle, 0)
    here = load(bundle, LANES)
    width = slope = factor = bend = steepest = zero
    last_width = spread(_ENDLESS)
    for i in range(1, last + 1):
        if i < last:
            after = load(bundle, (i + 1) * LANES)
            is_knot = (here > before) & (here >= after)
        else:
            after = here = where((knot > here) & (steepest > zero), knot, here)
            is_knot, steepest = one > zero, spread(np.inf)
            store(pieces, 0, here)
        width = width + one
        new_slope = (here - knot) / width
        new_slope = where(new_slope > steepest, steepest, new_slope)
        pivot = one / (spread(2.0) * (width + last_width) - last_width * factor)
        bend = where(is_knot, (new_slope - slope - last_width * bend) * pivot, bend)
        factor = where(is_knot, width * pivot, factor)
        slope = where(is_knot, new_slope, slope)
        store(pieces, 4 * i * LANES, where(is_knot, width, zero))
        store(pieces, (4 * i + 1) * LANES, slope)
        store(pieces, (4 * i + 2) * LANES, factor)
        store(pieces, (4 * i + 3) * LANES, bend)
        knot = where(is_knot, here, knot)
        last_width = where(is_knot, width, last_width)
        steepest = where(is_knot, spread(np.inf), steepest)
        width = where(is_knot, zero, width)
        before, here = here, after


@inner
def _subtract_mean_envelope(bundle: Samples, pieces: Samples) -> None:
    """The backward half. Each piece is a cubic in the distance back from the knot that ends it."""
    count = len(bundle)
    zero, half, one, three = spread(0.0), spread(0.5), spread(1.0), spread(3.0)
    level = load(pieces, 0)
    distance = bend = linear = square = cube = zero
    for i in range(count - 1, -1, -1):
        here = load(bundle, i * LANES)
        if i > 0:
            width = load(pieces, 4 * i * LANES)
            is_knot = width > zero
            start_bend = load(pieces, (4 * i + 3) * LANES) - load(pieces, (4 * i + 2) * LANES) * bend
            if i < count - 1:
                level = where(is_knot, here, level)
            linear = where(
                is_knot, load(pieces, (4 * i + 1) * LANES) + width * (bend + bend + start_bend), linear
            )
            square = where(is_knot, three * bend, square)
            cube = where(is_knot, (start_bend - bend) / width, cube)
            bend = where(is_knot, start_bend, bend)
            distance = where(is_knot, zero, distance)
        envelope = level + distance * (distance * (square + distance * cube) - linear)
        store(bundle, i * LANES, here - half * (envelope - swap_halves(envelope)))
        distance = distance + one


@compiled
def sift(bundle: Samples, sifts: int) -> None:
    """Replace each trial of a bundle, of at least two rows, by its first mode."""
    pieces = aligned(4 * len(bundle), LANES)
    for _ in range(sifts):
        _eliminate(bundle, pieces)
        _subtract_mean_envelope(bundle, pieces)


@compiled
def mean_first_mode(signal: Samples, noise: Samples, first_row: int, amplitude: float, sifts: int) -> Samples:
    """The first mode of `signal` plus noise, averaged over the trials. The bundle `noise` wraps round."""
    bundle = aligned(signal.size, LANES)
    signs = load(_SIGNS, 0)
    row = first_row % len(noise)
    for i in range(signal.size):
        # Without the offset, float32 keeps its precision for the waves.
        store(
            bundle,
            i * LANES,
            signs * spread(signal[i] - signal[0]) + spread(amplitude) * load(noise, row * LANES),
        )
        row = row + 1 if row + 1 < len(noise) else 0
    sift(bundle, sifts)
    mode = np.empty(signal.size, np.float32)
    for i in range(signal.size):
        mode[i] = total(signs * load(bundle, i * LANES)) / np.float32(LANES)
    return mode
