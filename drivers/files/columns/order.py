"""Rows that arrived out of order, or twice, put back where their exact stamps say that they belong.

A stretch is sorted only if its rows then fill each other's holes. A clock that was set back, a garbled
stamp and arrival times leave no such holes, so their rows stay as they are.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from drivers.files.columns.rows import has_value
from drivers.files.track import Samples

# How many rows late a row may come.
_REACH_ROWS = 1 << 14
# Steps below and above these shares of the usual one are no steps of an exact clock.
_SHORT, _LONG = 0.6, 1.6
_FEWEST_MOVED_ROWS = 4


def in_order(pieces: Iterable[Samples]) -> Iterator[Samples]:
    """The same rows, sorted by the stamps that each piece has first. A packet's rows stay together."""
    held = None
    for piece in pieces:
        held = _without_echoes(piece if held is None else np.hstack([held, piece]))
        if held.shape[1] > 3 * _REACH_ROWS:
            ready, held = np.hsplit(_sorted(held), [-2 * _REACH_ROWS])
            yield ready
    if held is not None:
        yield _sorted(held)


def _without_echoes(rows: Samples) -> Samples:
    """A packet that came twice running has one stamp on twice the usual rows, and the same samples again."""
    edges = np.flatnonzero(np.r_[True, rows[0, 1:] != rows[0, :-1], True])
    size = int(np.median(np.diff(edges)))
    starts = edges[:-1][np.diff(edges) == 2 * size]
    firsts = starts[:, None] + np.arange(size)
    is_echo = np.all(rows[-1, firsts] == rows[-1, firsts + size], axis=1)
    # Rounded stamps repeat too, and now and then on equal samples, or all along a flat line.
    is_chance = is_echo.sum() < 0.9 * starts.size or np.unique(rows[-1, firsts[is_echo]]).size < 3
    return rows if is_chance or len(rows) == 1 else np.delete(rows, firsts[is_echo].ravel() + size, axis=1)


def _sorted(rows: Samples) -> Samples:
    stamped = np.flatnonzero(has_value(rows[0]))
    if not np.any(np.diff(rows[0, stamped]) < 0):
        return rows
    # A packet begins at each new stamp. Most are one row long.
    starts = stamped[np.diff(rows[0, stamped], prepend=np.nan) != 0]
    stamps, edges = rows[0, starts], np.r_[starts, rows.shape[1]]
    earlier, later = np.array_split(stamps, 2)
    # In a file that runs backwards, rows are further from their places than we look.
    if np.median(earlier) > np.median(later):
        return rows
    period = float(np.median(np.abs(np.diff(stamps))))
    short, long = _SHORT * period, _LONG * period
    is_steady = np.mean(np.diff(np.unique(stamps)) < short) < 0.05
    sizes, order = np.diff(edges), np.arange(stamps.size)

    def packet(at: int) -> Samples:
        return rows[:, edges[at] : edges[at + 1]]

    for first, end in _tangles(stamps):
        tangle = first + np.argsort(stamps[first:end], kind="stable")
        is_repeat = np.r_[False, np.diff(stamps[tangle]) == 0]
        before, after = stamps[max(first - 1, 0) : first], stamps[end : end + 1]
        old = np.diff(np.r_[before, stamps[first:end], after])
        new = np.diff(np.r_[before, stamps[tangle[~is_repeat]], after])
        # Scatter swaps neighbours too, so single rows move only under a steady clock.
        seams = np.flatnonzero(np.diff(tangle) != 1) + 1
        moves_packets = np.diff(np.r_[0, seams, tangle.size]).min() >= _FEWEST_MOVED_ROWS
        is_healed = (moves_packets and new.max() < -old.min() / 2) or (
            is_steady and np.all(new >= short) and np.sum(new > long) < np.sum((old < 0) | (old > long))
        )
        repeats = zip(tangle[:-1][is_repeat[1:]], tangle[is_repeat], strict=True)
        if is_healed and all(
            np.array_equal(packet(one), packet(again), equal_nan=True) for one, again in repeats
        ):
            order[first:end] = np.where(is_repeat, -1, tangle)
    order = order[order >= 0]
    moved_by = np.repeat(starts[order] - (np.cumsum(sizes[order]) - sizes[order]), sizes[order])
    return rows[:, np.r_[: starts[0], moved_by + np.arange(moved_by.size)]]


def _tangles(stamps: Samples) -> NDArray[np.intp]:
    """The first position and the end of each shortest stretch that could be sorted by itself."""
    is_cut = np.maximum.accumulate(stamps)[:-1] < np.minimum.accumulate(stamps[::-1])[-2::-1]
    cuts = np.r_[0, np.flatnonzero(is_cut) + 1, stamps.size]
    return np.column_stack([cuts[:-1], cuts[1:]]).compress(np.diff(cuts) > 1, axis=0)
