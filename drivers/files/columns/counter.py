"""A device's count of its samples or packets, which shows each loss however rough the stamps are."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from drivers.files.channels import Signal, words
from drivers.files.columns.order import in_order
from drivers.files.columns.rows import has_value
from drivers.files.columns.time_column import is_time_name
from drivers.files.track import Samples

# Not `id` or `row`, which number a table's rows, and skip where some were filtered out.
_NAME = re.compile(r"\b(?:n? ?seq\w*|index|idx|count(?:er)?|cnt|n|samples?|frame|pack(?:et|age)\w*|pkt)\b")
# Any stamps show a longer loss by themselves.
_LONGEST_FILLED_ROWS = 4096
_PIECE_ROWS = 1 << 17


@dataclass(frozen=True, slots=True)
class SampleCounter:
    position: int
    name: str
    step: float  # from one packet to the next
    packet_rows: int
    span: float  # after which it wraps; infinite if it was not seen to


def is_counter_name(name: str) -> bool:
    return bool(_NAME.search(words(name)))


def find_counter(columns: Sequence[Signal], preview: Mapping[int, Samples]) -> SampleCounter | None:
    """The one that can show the longest loss. One that only numbers the rows comes last."""

    def merit(counter: SampleCounter) -> tuple[bool, float]:
        counts = preview[counter.position]
        numbers_the_rows = bool(np.all(np.diff(counts[has_value(counts)]) == 1))
        return not numbers_the_rows, counter.span / counter.step * counter.packet_rows

    found = (_counter(at, columns[at], values) for at, values in preview.items())
    return max(filter(None, found), key=merit, default=None)


def _counter(position: int, column: Signal, values: Samples) -> SampleCounter | None:
    rows = np.flatnonzero(has_value(values))
    starts = rows[np.diff(values[rows], prepend=np.nan) != 0]
    counts = values[starts]
    if is_time_name(column) or counts.size < 5 or np.any(counts % 1):
        return None
    moves = np.diff(counts)
    step, packet_rows = float(np.median(moves)), round(float(np.median(np.diff(starts))))
    if step < 1 or np.mean(moves == step) < 0.7:
        return None
    # A garbled count is not followed by the next, so it does not widen the span.
    sound = np.r_[counts[:-1][moves == step], counts[1:][moves == step]]
    span = float(np.ptp(sound)) + step
    span = span if np.any(moves == step - span) else math.inf
    needs_no_name = span < math.inf and step == packet_rows == 1
    if not (needs_no_name or is_counter_name(column.name)):
        return None
    return SampleCounter(position, column.name, step, packet_rows, span)


def counted(pieces: Iterable[Samples], counter: SampleCounter, period: float | None) -> Iterator[Samples]:
    """Pieces of counts, stamps and samples -> of stamps and samples, with a row of NaN for each lost one.

    `period` is that of steady stamps. Those that run on through a loss were made up from the row numbers,
    and are moved on by it.
    """
    last, delay = None, 0.0
    for piece in in_counted_order(pieces, counter.span):
        if not piece.size:
            continue
        rows = np.hstack([piece[:, :1] if last is None else last, piece])
        lost = _lost_before(rows[0], counter)
        last, piece = piece[:, -1:], piece[1:].copy()
        if period:
            delays = delay + period * np.cumsum(lost * (np.abs(np.diff(rows[1]) / period - 1) < 0.5))
            piece[0], delay = piece[0] + delays, delays[-1]
        for part in np.array_split(np.arange(lost.size), min(1 + lost.sum() // _PIECE_ROWS, lost.size)):
            places = np.cumsum(lost[part] + 1) - 1
            filled = np.full((len(piece), places[-1] + 1), np.nan)
            filled[:, places] = piece[:, part]
            yield filled


def in_counted_order(pieces: Iterable[Samples], span: float) -> Iterator[Samples]:
    """Sorted by the counts that each piece has first. A count still falls where over half a turn is lost."""
    return in_order(_unwrapped(pieces, span))


def _unwrapped(pieces: Iterable[Samples], span: float) -> Iterator[Samples]:
    """Each count is taken the nearer way round, so that a packet that came late steps back."""
    last = np.empty(0)
    for piece in pieces:
        present = has_value(piece[0])
        if span < math.inf and present.any():
            piece = piece.copy()
            piece[0, present] = np.unwrap(np.r_[last, piece[0, present]], period=span)[last.size :]
            last = piece[0, present][-1:]
        yield piece


def _lost_before(counts: Samples, counter: SampleCounter) -> NDArray[np.intp]:
    """How many rows are lost before each row but the first."""
    rows = np.flatnonzero(has_value(counts))
    moves = np.diff(counts[rows])
    across = moves[:-1] + moves[1:]
    if counter.span < math.inf:
        moves, across = moves % counter.span, across % counter.span
    # A row whose count cannot be read is there all the same.
    unread = (np.diff(rows) - 1) // counter.packet_rows
    skipped = np.round((moves / counter.step - 1 - unread) * counter.packet_rows)
    is_garbled = (across >= 0) & (across <= 2 * counter.step) & (counter.packet_rows == 1)
    skipped[:-1][is_garbled] = skipped[1:][is_garbled] = 0
    lost = np.zeros(counts.size - 1, np.intp)
    lost[rows[1:] - 1] = np.where((skipped > 0) & (skipped <= _LONGEST_FILLED_ROWS), skipped, 0)
    return lost
