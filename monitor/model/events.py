"""What the analysis core reports. Times are seconds from the session's first sample.

These cross the pipe from an analysis worker, so they have no slots: pickle would copy those in Python.
"""

from dataclasses import dataclass, field
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

NoiseKind = Literal["baseline_wander", "muscle", "powerline", "motion", "saturation", "flat", "gap"]
NOISE_KINDS: tuple[NoiseKind, ...] = get_args(NoiseKind)

AlarmKind = Literal[
    "asystole",
    "ventricular_rhythm",
    "bradycardia",
    "tachycardia",
    "lead_off",
    "no_data",
    "poor_signal",
    "low_battery",
    "ventricular_run",
    "atrial_fibrillation",
    "fall",
    "motionless",
    "device_fault",
]
ClearReason = Literal["recovered", "superseded", "acknowledged", "removed", "break", "closed"]

BeatKind = Literal["normal", "supraventricular", "ventricular", "paced", "unknown"]
BEAT_KINDS: tuple[BeatKind, ...] = get_args(BeatKind)
# `other`: the beats can be read, and most of them are neither sinus, paced nor in a ventricular run.
Rhythm = Literal["sinus", "atrial_fibrillation", "paced", "ventricular", "asystole", "other"]
EpisodeKind = Literal["atrial_fibrillation", "ventricular_run", "pause"]
SHORTEST_FIBRILLATION_S = 30.0
SHORTEST_RUN_BEATS = 3
SHORTEST_PAUSE_S = 3.0
HrvReason = Literal["atrial_fibrillation", "paced", "too_few_beats"]

Activity = Literal["still", "moving", "walking", "running"]
Posture = Literal["upright", "lying"]


@dataclass(frozen=True)
class NoiseSpan:
    kind: NoiseKind
    start_s: float
    end_s: float


@dataclass(frozen=True)
class ChannelVerdict:
    usable: bool
    quality: float
    noise: tuple[NoiseKind, ...]
    spans: tuple[NoiseSpan, ...]
    mains_hz: float | None = None  # as sampled, so perhaps an alias; set with `powerline`


@dataclass(frozen=True)
class Window:
    """The verdict on one window: that of its best channel, with each channel's beside it."""

    start_s: float
    end_s: float
    heart_rate_bpm: float | None
    channel: int
    channels: tuple[ChannelVerdict, ...]
    atrial_fibrillation: bool | None = None  # None where it cannot be told
    activity: Activity | None = None  # None without an accelerometer
    posture: Posture | None = None  # None until it is known which way is up
    breathing_rate_per_min: float | None = None  # over the 30 s before its end; None if it cannot be trusted

    @property
    def best(self) -> ChannelVerdict:
        return self.channels[self.channel]

    @property
    def usable(self) -> bool:
        return self.best.usable

    @property
    def quality(self) -> float:
        return self.best.quality

    @property
    def noise(self) -> tuple[NoiseKind, ...]:
        return self.best.noise


@dataclass(frozen=True)
class WindowShed:
    """A window left unjudged to keep up. Analysing the stored session again fills it in."""

    start_s: float
    end_s: float


@dataclass(frozen=True)
class Beat:
    """One QRS complex. It comes up to a few seconds late, as validity needs the beat after it."""

    time_s: float
    valid: bool  # of sinus origin and clean enough for HRV
    rr_s: float | None  # None for the first beat and across a gap
    kind: BeatKind = "unknown"


@dataclass(frozen=True)
class Second:
    """The state at the end of each second of signal."""

    time_s: float
    heart_rate_bpm: float | None
    channel: int  # the one that beats are being read from
    detected_s: tuple[float, ...] = ()  # beats found in this second, before their validity is known
    rhythm: Rhythm | None = None  # None where it cannot be told
    activity: Activity | None = None
    posture: Posture | None = None


@dataclass(frozen=True)
class Episode:
    """It comes once it is long enough to count (`end_s` is None), and again when it is over.

    One that is over by the time it counts comes once. `kind` and `start_s` identify it.
    """

    kind: EpisodeKind
    start_s: float  # dated back to where it began
    end_s: float | None


@dataclass(frozen=True)
class Hrv:
    """Heart-rate variability between two times. A figure that the beats cannot support is None."""

    start_s: float
    end_s: float
    beat_share: float  # of the detected beats, those that the figures rest on
    mean_nn_ms: float | None
    sdnn_ms: float | None
    rmssd_ms: float | None
    pnn50_pct: float | None
    lf_ms2: float | None
    hf_ms2: float | None
    reason: HrvReason | None = None  # why there is no RMSSD


@dataclass(frozen=True, eq=False)
class Segment:
    """All that the session-end methods need of one 5 s segment, so that there is no second pass."""

    start_s: float
    end_s: float
    readable: float  # 0-1, the online judgement of these seconds alone
    acf: NDArray[np.float32]
    features: NDArray[np.float32]  # the patch features F1-F3


@dataclass(frozen=True)
class AlarmChange:
    """An alarm was raised (`end_s` is None) or cleared. `kind` and `start_s` identify it."""

    kind: AlarmKind
    start_s: float
    end_s: float | None
    detail: str = ""  # what was seen or, for a technical alarm, what to do
    # A result keeps neither of these.
    severity: int = field(default=0, compare=False)  # of the cause: a worse one is a new alarm
    reason: ClearReason | None = field(default=None, compare=False)  # why it cleared


@dataclass(frozen=True)
class Gap:
    """Samples that never arrived, or arrived as NaN on every channel."""

    start_s: float
    end_s: float
    samples: int


@dataclass(frozen=True)
class Notice:
    """An entry for the result's `warnings`."""

    text: str


Event = Window | WindowShed | Beat | Second | Episode | Hrv | Segment | AlarmChange | Gap | Notice
