"""The detector's summary of one second, as the rhythm rules read it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from monitor.analysis.beats.detection import Detection
from monitor.analysis.signals import Samples

# A baseline that shifts by this share of the QRS height in a second has been knocked.
KNOCK_SHIFT = 0.6


@dataclass(slots=True, eq=False)
class ChannelSecond:
    """One channel in the second just decided, unless marked as the newest."""

    readable: float
    ventricular: float
    strongest_beat: float
    spread: float  # from lowest to highest, in the signal's unit
    broken: float  # share of frames with a sample lost, flat or off
    newest_spread: float  # of what is not decided yet
    newest_hum: float  # RMS of what the filters removed above the QRS band
    newest_lost: float  # share of samples
    newest_dead: float  # share of samples lost, flat or off
    qrs_height: float  # 0 until three sure beats were seen
    lost: float  # share of frames with a sample lost
    newest_shift: float  # of the baseline, from the second before
    newest_doubted: float  # share of samples in which the device says that some lead is off
    newest_detached: float  # share of samples at a rail, or off by the device's word


# The same fields, for a kernel to fill.
CHANNEL_SECOND = np.dtype([(field.name, np.float64) for field in fields(ChannelSecond)])


@dataclass(slots=True, eq=False)
class Suspect:
    """A channel on which the detector has lately seen something amiss."""

    channel: int
    scaled: Samples | None  # its last seconds as the networks read them; dropped once it has been judged
    arrest: float = 0.0  # 0-1, the arrest network's opinion


@dataclass(slots=True, eq=False)
class DetectorSecond:
    """The beats that were decided in one second, and each channel's summary."""

    detections: list[Detection]
    channels: list[ChannelSecond]
    lead: int  # the channel that beats are timed on
    suspects: Sequence[Suspect] = ()
