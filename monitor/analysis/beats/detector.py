"""The streaming QRS detector: from the network's frames on each channel to one list of beats.

The network has been run by then: see `monitor.analysis.stream.detection_stage`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.analysis.beats.channel_second import CHANNEL_SECOND, ChannelSecond, DetectorSecond
from monitor.analysis.beats.detection import SHAPE_AFTER, SHAPE_BEFORE, Detection
from monitor.analysis.beats.detector_input import DEAD, FILTER_DELAY_S
from monitor.analysis.beats.detector_network import BEAT, FRAME_RATE_HZ, OUTPUTS, READABLE, VENTRICULAR_RHYTHM
from monitor.analysis.beats.detector_peaks import (
    CHANNEL,
    FIRST_FRAME_SAMPLE,
    FIRST_INTERVAL,
    FOUND_BEAT,
    INTERVAL,
    KEPT_FRAMES,
    KEPT_SAMPLES,
    MOST_BEATS_A_SECOND,
    SAMPLES_PER_FRAME,
    UNDECIDED_SAMPLES,
    find_beats,
)
from monitor.analysis.beats.history import KEPT_S, History, keep_second
from monitor.analysis.compiled import Record, Records, compiled, inner
from monitor.analysis.signals import DELAY_S, DOUBTED, GAP, LEAD_OFF, RATE_HZ, SATURATED, Flags, Samples
from monitor.analysis.vectors import copy, count_flagged, range_of

# How far the decided beats run behind the signal.
LAG_S = UNDECIDED_SAMPLES / RATE_HZ + DELAY_S

_SWITCH_MARGIN = 0.2


class NetworkSeconds(NamedTuple):
    """Some seconds that the network has read. Each array starts with the axes (channel, second)."""

    samples: Samples
    flags: Flags
    filtered: Samples
    scaled: Samples
    frames: Samples


@inner
def _move_on(channel: Record, filtered: Samples, flags: Flags, frames: Samples) -> None:
    """Drops the channel's oldest second, and appends this one."""
    for n in range(KEPT_SAMPLES - RATE_HZ):
        channel.filtered[n], channel.flags[n] = channel.filtered[n + RATE_HZ], channel.flags[n + RATE_HZ]
    copy(filtered, channel.filtered[-RATE_HZ:])
    copy(flags, channel.flags[-RATE_HZ:])
    for frame in range(FRAME_RATE_HZ):
        for output in range(OUTPUTS):
            channel.frames[frame, output] = channel.frames[FRAME_RATE_HZ + frame, output]
            channel.frames[FRAME_RATE_HZ + frame, output] = frames[frame, output]


@inner
def _sum_up_frames(channel: Record, summary: Record) -> None:
    """It also silences the frames that have no signal."""
    readable = ventricular = strongest_beat = broken = lost = 0.0
    for frame in range(KEPT_FRAMES):
        dead = seen = 0
        for n in range(SAMPLES_PER_FRAME):
            flag = channel.flags[FIRST_FRAME_SAMPLE + frame * SAMPLES_PER_FRAME + n]
            dead, seen = dead + ((flag & DEAD) != 0), seen | flag
        channel.dead_samples[frame] = dead
        for output in range(OUTPUTS if dead == SAMPLES_PER_FRAME else 0):
            channel.frames[frame, output] = 0
        if frame >= FRAME_RATE_HZ:
            readable += channel.frames[frame, READABLE] / FRAME_RATE_HZ
            ventricular += channel.frames[frame, VENTRICULAR_RHYTHM] / FRAME_RATE_HZ
            strongest_beat = max(strongest_beat, channel.frames[frame, BEAT])
            broken += (dead > 0) / FRAME_RATE_HZ
            lost += ((seen & GAP) != 0) / FRAME_RATE_HZ
    summary.readable, summary.ventricular, summary.strongest_beat = readable, ventricular, strongest_beat
    summary.broken, summary.lost = broken, lost


@inner
def _sum_up_samples(channel: Record, samples: Samples, flags: Flags, summary: Record) -> None:
    decided, newest = KEPT_SAMPLES - UNDECIDED_SAMPLES, channel.filtered[-RATE_HZ:]
    summary.spread = range_of(channel.filtered[decided - RATE_HZ : decided])
    summary.newest_spread = range_of(channel.filtered[decided:])
    removed = level = 0.0
    for n in range(RATE_HZ - 2):
        removed += (samples[n + 2] - samples[n]) ** 2 - (newest[n + 2] - newest[n]) ** 2
    for n in range(RATE_HZ):
        level += samples[n] / RATE_HZ
    summary.newest_hum = np.sqrt(max(removed / (4 * RATE_HZ), 0.0))
    summary.newest_shift, channel.level = abs(level - channel.level), level
    summary.newest_lost = count_flagged(flags, GAP) / RATE_HZ
    summary.newest_dead = count_flagged(flags, DEAD) / RATE_HZ
    summary.newest_doubted = count_flagged(flags, DOUBTED) / RATE_HZ
    summary.newest_detached = count_flagged(flags, LEAD_OFF | SATURATED) / RATE_HZ
    summary.qrs_height = channel.qrs.height


@compiled
def _take_second(
    read: NetworkSeconds, second: int, channels: Records, lead: int, summaries: Records, history: Records
) -> int:
    """Adds one of the seconds to the `channels`, and fills their `summaries` and row of `history`.

    Returns the lead. It is kept while it serves, as R peaks lie a few milliseconds apart on different ones.
    """
    best = 0
    for number in range(channels.size):
        channel, summary, at = channels[number], summaries[number], (number, second)
        samples, flags = read.samples[at], read.flags[at]
        _move_on(channel, read.filtered[at], flags, read.frames[at])
        _sum_up_frames(channel, summary)
        _sum_up_samples(channel, samples, flags, summary)
        keep_second(history[number], samples, flags, read.scaled[at], channel.frames[FRAME_RATE_HZ:])
        channel.merit += 0.3 * (summary.readable * (0.4 + 0.6 * summary.strongest_beat) - channel.merit)
        best = number if channel.merit > channels[best].merit else best
    return best if channels[best].merit > channels[lead].merit + _SWITCH_MARGIN else lead


class BeatDetector:
    """Decides a device's beats, a second at a time, and learns its wearer's QRS from them."""

    __slots__ = ("_channels", "_found", "_interval", "_lead", "_summaries", "history")

    def __init__(self, channels: int, qrs_heights: Sequence[float] = ()) -> None:
        """`qrs_heights`, one a channel, stand in until the wearer's beats have been seen."""
        self._channels = np.zeros(channels, CHANNEL)
        self._channels["flags"] = GAP
        if len(qrs_heights) == channels:
            self.qrs_heights[:] = [each if 0 < each < np.inf else 0.0 for each in qrs_heights]
        self._interval = np.array([FIRST_INTERVAL], INTERVAL)
        self._summaries = np.zeros(channels, CHANNEL_SECOND)
        self._found = np.zeros(MOST_BEATS_A_SECOND, FOUND_BEAT)
        self._lead = 0
        self.history = History(channels)

    @property
    def qrs_heights(self) -> NDArray[np.float64]:
        """A view, which changes with every second."""
        return self._channels["qrs"]["height"]

    def next_second(self, read: NetworkSeconds, second: int) -> DetectorSecond:
        """Its `suspects` are left for the second opinion to name."""
        history, channels = self.history, self._channels
        row = history.rows[history.seconds % KEPT_S]
        self._lead = lead = _take_second(read, second, channels, self._lead, self._summaries, row)
        history.seconds += 1
        start_s = history.seconds - KEPT_SAMPLES / RATE_HZ - DELAY_S - FILTER_DELAY_S
        count = find_beats(channels, lead, start_s, self._interval, self._found)
        detections = []
        for beat in self._found[:count].tolist():
            peak, time_s, rr_s, rr_trusted, confidence, readable, ventricular, paced, likeness = beat
            shape = channels["filtered"][lead, peak - SHAPE_BEFORE : peak + SHAPE_AFTER].copy()
            detections.append(
                Detection(
                    time_s, rr_s or None, lead, confidence, readable, ventricular, shape, rr_trusted, paced,
                    likeness,
                )
            )  # fmt: skip
        return DetectorSecond(detections, [ChannelSecond(*each) for each in self._summaries.tolist()], lead)
