"""Signed samples that were saved as unsigned, so that -1 stands as 65535, or the other way round."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from drivers.files.columns.rows import has_value
from drivers.files.track import Pieces, Samples

_FEWEST_BITS = 8


def with_signs(pieces: Pieces, rows: Sequence[int]) -> tuple[Pieces, dict[int, int]]:
    """The pieces with these rows mended, and the number of bits of each row that needed it."""
    wraps = {row: wrap for row in rows if (wrap := _find_wrap(pieces, row))}

    def mended() -> Iterator[Samples]:
        for piece in map(np.array, pieces()):
            for row, (middle, bits) in wraps.items():
                piece[row, piece[row] >= middle] -= 2.0**bits
            yield piece

    return mended if wraps else pieces, {row: bits for row, (_, bits) in wraps.items()}


def _find_wrap(pieces: Pieces, row: int) -> tuple[float, int] | None:
    """The middle of the range and its bits, if the signal leaves at one end and comes in at the other."""

    def runs() -> Iterator[Samples]:
        return (values for piece in pieces() if (values := piece[row, has_value(piece[row])]).size)

    low, high = math.inf, -math.inf
    for values in runs():
        if np.any(values % 1):
            return None
        low, high = min(low, values.min()), max(high, values.max())
    bits = math.ceil(math.log2(max(high - low, 0) + 1))
    if bits < _FEWEST_BITS or high - low < 0.9 * 2**bits:
        return None
    middle = 2.0 ** (bits - 1) if low >= 0 else 0.0
    leaps = off_the_rails = crossings = 0
    for values in runs():
        steps = np.abs(np.diff(values))
        is_across, is_leap = np.diff(values >= middle), steps > 2 ** (bits - 1)
        is_inside = (values > low) & (values < high)
        leaps += int(is_leap.sum())
        off_the_rails += int(np.sum(is_leap & is_inside[:-1] & is_inside[1:]))
        crossings += int(np.sum(is_across & ~is_leap))
    # A loose lead leaps too, but from rail to rail.
    return (middle, bits) if off_the_rails > max(3, 0.1 * leaps, 10 * crossings) else None
