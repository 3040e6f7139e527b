"""A device's last seconds, as the detector leaves them for the windows and segments."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.analysis.beats.detector_input import INPUT_RATE_HZ
from monitor.analysis.beats.detector_network import BEAT, FRAME_RATE_HZ, LOOKAHEAD_FRAMES, READABLE
from monitor.analysis.compiled import Record, Records, compiled, inner
from monitor.analysis.signals import FLAT, RATE_HZ, Flags, Samples
from monitor.analysis.vectors import copy

KEPT_S = 13  # the longest window, and the seconds by which its judging can lag

# One second of one channel. The detector's outputs run LOOKAHEAD_FRAMES behind the others.
_SECOND = np.dtype(
    [
        ("samples", np.float32, RATE_HZ),
        ("flags", np.uint8, RATE_HZ),
        ("scaled", np.float32, INPUT_RATE_HZ),
        ("readable", np.float32, FRAME_RATE_HZ),
        ("beat", np.float32, FRAME_RATE_HZ),
    ]
)


class Stretch(NamedTuple):
    """Of one channel."""

    samples: Samples
    flags: Flags
    scaled: Samples  # as the networks read it
    # The detector's outputs, as far as it has got.
    readable: Samples
    beat: Samples


@inner
def keep_second(kept: Record, samples: Samples, flags: Flags, scaled: Samples, frames: Samples) -> None:
    copy(samples, kept.samples[:])
    copy(flags, kept.flags[:])
    copy(scaled, kept.scaled[:])
    for frame in range(FRAME_RATE_HZ):
        kept.readable[frame], kept.beat[frame] = frames[frame, READABLE], frames[frame, BEAT]


@inner
def _copy_overlap(second: NDArray[Any], start: int, target: NDArray[Any], first: int) -> None:
    """Of a `second` that begins at place `start`, into a `target` that begins at place `first`."""
    copy(second[max(0, first - start) : max(0, first + target.size - start)], target[max(0, start - first) :])


@compiled
def _fill(stretch: Stretch, rows: Records, channel: int, first: int, first_frame: int) -> None:
    end_frame = first_frame + stretch.beat.size
    end_s = max(-(-(first + stretch.samples.size) // RATE_HZ), -(-end_frame // FRAME_RATE_HZ))
    for second in range(first // RATE_HZ, end_s):
        kept = rows[second % KEPT_S, channel]
        _copy_overlap(kept.samples[:], second * RATE_HZ, stretch.samples, first)
        _copy_overlap(kept.flags[:], second * RATE_HZ, stretch.flags, first)
        _copy_overlap(kept.scaled[:], second * INPUT_RATE_HZ, stretch.scaled, first // 2)
        _copy_overlap(kept.readable[:], second * FRAME_RATE_HZ, stretch.readable, first_frame)
        _copy_overlap(kept.beat[:], second * FRAME_RATE_HZ, stretch.beat, first_frame)


class History:
    """A ring of the last seconds."""

    __slots__ = ("rows", "seconds")

    def __init__(self, channels: int) -> None:
        self.rows = np.zeros((KEPT_S, channels), _SECOND)
        self.seconds = 0  # that were ever kept

    def read(self, channel: int, start_s: float, end_s: float) -> Stretch:
        """A copy. It ends early if `end_s` is still to come."""
        if not max(0, self.seconds - KEPT_S) <= start_s < self.seconds:
            raise IndexError(f"{start_s} s is not within the last {KEPT_S} s of {self.seconds}")
        first = round(start_s * RATE_HZ)
        end = min(first + round((end_s - start_s) * RATE_HZ), self.seconds * RATE_HZ)
        first_frame = round(start_s * FRAME_RATE_HZ) + LOOKAHEAD_FRAMES
        end_frame = min(round(end_s * FRAME_RATE_HZ) + LOOKAHEAD_FRAMES, self.seconds * FRAME_RATE_HZ)
        samples, frames = end - first, max(0, end_frame - first_frame)
        stretch = Stretch(
            np.empty(samples, np.float32),
            np.empty(samples, np.uint8),
            np.empty(samples // 2, np.float32),
            np.empty(frames, np.float32),
            np.empty(frames, np.float32),
        )
        _fill(stretch, self.rows, channel, first, first_frame)
        return stretch

    def latest_scaled(self, channel: int, seconds: int) -> Samples:
        """A copy of what the networks read in the last `seconds`. Before the session's start that is 0."""
        ring = self.rows["scaled"][:, channel]
        return ring.take(range(self.seconds - seconds, self.seconds), axis=0, mode="wrap").ravel()

    def mark_flat(self, channel: int, samples: int) -> None:
        """So many before the newest second."""
        end = (self.seconds - 1) * RATE_HZ
        seconds, places = np.divmod(np.arange(max(0, end - samples), end), RATE_HZ)
        self.rows["flags"][seconds % KEPT_S, channel, places] |= FLAT
