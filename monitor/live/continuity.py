"""How a new session follows on from the last: its place in watch time, and what it inherits."""

from typing import NamedTuple

from drivers.chunk import MILLIVOLTS_PER_UNIT, Chunk, Unit
from monitor.model.learned import NOTHING_LEARNED, Learned
from monitor.store.records import StreamEnd

# A reboot or a reconnection takes no longer, and a rhythm is taken to go on through it.
_LONGEST_SPLICED_PAUSE_S = 8.0
# Such a pause counts for only this long in watch time. No interval between beats then spans it, and yet a
# patch that reboots every few seconds gives the alarm rules a signal that is nearly whole.
_SPLICE_S = 0.15
# After a longer pause, the beats before it are too old for a rate that is shown as live.
_HARMLESS_PAUSE_S = 1.5


class Continuity(NamedTuple):
    """What a new session takes from the one before."""

    watch_from_s: float
    inherited: Learned = NOTHING_LEARNED
    is_spliced: bool = False  # one analysis can run on from the last session into this
    has_stale_beats: bool = False  # for the first seconds of that analysis


def scale_between(source: Unit, target: Unit) -> float | None:
    """What turns samples of one unit into another. None between converter counts and volts."""
    if source == target:
        return 1.0
    if source in MILLIVOLTS_PER_UNIT and target in MILLIVOLTS_PER_UNIT:
        return MILLIVOLTS_PER_UNIT[source] / MILLIVOLTS_PER_UNIT[target]
    return None


def in_unit(learned: Learned, source: Unit, target: Unit) -> Learned:
    scale = scale_between(source, target)
    if scale == 1:
        return learned
    return learned._replace(qrs_heights=tuple(scale * each for each in learned.qrs_heights) if scale else ())


def follow_on(
    last: StreamEnd, chunk: Chunk, pause_s: float, *, is_same_wearer: bool, is_worn_alike: bool
) -> Continuity:
    """`pause_s` lies between the last session's samples and this chunk's, as far as the clocks can tell.

    `is_worn_alike` says that the patch cannot have been put on another way round meanwhile.
    """
    is_counted_on = (last.boot, last.rate_hz) == (chunk.boot, chunk.rate_hz) and chunk.index >= last.index
    apart_s = last.watch_until_s + max(pause_s, _LONGEST_SPLICED_PAUSE_S)
    if not is_same_wearer:
        return Continuity(apart_s)
    learned = in_unit(last.learned, last.unit, chunk.unit)
    if known := learned.qrs_heights:
        learned = learned._replace(qrs_heights=(*known, *[0.0] * chunk.channels)[: chunk.channels])
    if not is_worn_alike:
        learned = Learned(learned.qrs_heights)
    has_same_signal = 0 < chunk.channels == last.channels and scale_between(last.unit, chunk.unit) is not None
    if pause_s > _LONGEST_SPLICED_PAUSE_S or not has_same_signal:
        return Continuity(apart_s, learned)
    missing_s = min((chunk.index - last.index) / chunk.rate_hz, _SPLICE_S) if is_counted_on else _SPLICE_S
    return Continuity(last.watch_until_s + missing_s, learned, True, pause_s > _HARMLESS_PAUSE_S)
