"""From the network's frames on every channel to one list of beats."""

import numpy as np

from monitor.analysis.beats.detector_marks import QRS_MEMORY, mark_beat, usual_beat_near
from monitor.analysis.beats.detector_network import (
    BEAT,
    FRAME_RATE_HZ,
    LOOKAHEAD_FRAMES,
    OUTPUTS,
    PACED_BEAT,
    READABLE,
    VENTRICULAR_BEAT,
    VENTRICULAR_RHYTHM,
)
from monitor.analysis.compiled import Record, Records, compiled, inner
from monitor.analysis.signals import RATE_HZ, Samples
from monitor.analysis.vectors import range_of

SAMPLES_PER_FRAME = RATE_HZ // FRAME_RATE_HZ
# No two beats lie closer than this many frames (188 ms), so a peak is decided that much later.
REFRACTORY_FRAMES = 6
UNDECIDED_SAMPLES = (LOOKAHEAD_FRAMES + REFRACTORY_FRAMES - 1) * SAMPLES_PER_FRAME

_LEAST_PEAK, _BEAT_THRESHOLD = 0.001, 0.42
_USUAL_CONFIDENCE = 0.9  # of a peak, however weak, that is the wearer's own QRS on a clear line
# Under this share of the QRS height it takes more: the ripples and P waves of asystole are that small.
_FAINT_SHARE, _FAINT_THRESHOLD = 0.15, 0.7

_SHORTEST_RR_S = 0.15
_BREAKING_FIBRILLATION_FRAMES = 24

KEPT_SAMPLES, KEPT_FRAMES = 3 * RATE_HZ, 2 * FRAME_RATE_HZ
# The place among the kept samples of the first kept frame.
FIRST_FRAME_SAMPLE = KEPT_SAMPLES - (KEPT_FRAMES + LOOKAHEAD_FRAMES) * SAMPLES_PER_FRAME
MOST_BEATS_A_SECOND = FRAME_RATE_HZ // REFRACTORY_FRAMES + 2

# The last seconds of one channel.
CHANNEL = np.dtype(
    [
        ("filtered", np.float32, KEPT_SAMPLES),
        ("flags", np.uint8, KEPT_SAMPLES),
        ("frames", np.float32, (KEPT_FRAMES, OUTPUTS)),
        ("dead_samples", np.int64, KEPT_FRAMES),  # in each frame
        ("level", np.float64),  # the mean of the newest second, unfiltered
        ("merit", np.float64),  # as the lead that beats are timed on
        ("qrs", QRS_MEMORY),
    ]
)
# What is carried along from the last beat.
INTERVAL = np.dtype(
    [
        ("least_readable", np.float64),
        ("doubt", np.float64),  # the best peak that was rejected
        ("broken", np.float64),  # 1 is wholly: by a gap, or by fibrillation that has no beats to count
        ("last_s", np.float64),  # that beat's time, or -1
        ("last_confidence", np.float64),
    ]
)
FIRST_INTERVAL = (1.0, 0.0, 0.0, -1.0, 0.0)
# The fields of a `Detection`, for a kernel to fill.
FOUND_BEAT = np.dtype(
    [
        ("peak", np.int64),  # among the kept samples
        ("time_s", np.float64),
        ("rr_s", np.float64),  # 0 where unknown
        ("rr_trusted", np.bool_),
        *((name, np.float64) for name in ("confidence", "readable", "ventricular", "paced", "likeness")),
    ],
    align=True,
)


@inner
def _fuse(channels: Records) -> tuple[Samples, Samples]:
    """Each frame's beat and readability. A channel's beats count as far as it is as readable as the best."""
    beat, readable = np.empty(KEPT_FRAMES, np.float32), np.empty(KEPT_FRAMES, np.float32)
    for frame in range(KEPT_FRAMES):
        beat[frame] = readable[frame] = 0
        for number in range(channels.size):
            readable[frame] = max(readable[frame], channels[number].frames[frame, READABLE])
        vote = total = strongest = 0.0
        for number in range(channels.size):
            channel = channels[number]
            if channel.dead_samples[frame] < SAMPLES_PER_FRAME:
                weight = ((channel.frames[frame, READABLE] + 0.02) / (readable[frame] + 0.02)) ** 2
                vote += weight * channel.frames[frame, BEAT]
                total += weight
                strongest = max(strongest, weight * channel.frames[frame, BEAT])
        if total > 0:
            # A sure beat on one clean channel stands, though the QRS may be too small to see on another.
            beat[frame] = max(vote / total, strongest**3 * readable[frame])
    return beat, readable


@inner
def _is_faint(channels: Records, centre: int) -> bool:
    faint = True
    for number in range(channels.size):
        channel = channels[number]
        faint &= range_of(channel.filtered[centre - 24 : centre + 25]) <= _FAINT_SHARE * channel.qrs.height
    return faint


@inner
def _end_interval(interval: Record, beat: Record) -> bool:
    """Gives the beat its interval. False if it comes before the first sample, or too soon to be one."""
    known = interval.last_s >= 0 and interval.broken < 1
    # The noisier the stretch, the surer both beats must be, and the less else may look like one.
    sureness = min(min(beat.confidence, interval.last_confidence), 1 - interval.doubt)
    beat.rr_s = beat.time_s - interval.last_s if known else 0.0
    beat.rr_trusted = (
        known and interval.least_readable > 0.1 and sureness > 0.95 - 0.5 * interval.least_readable
    )
    interval.least_readable, interval.doubt, interval.broken = 1.0, 0.0, 0.0
    if beat.time_s < 0 or beat.time_s - interval.last_s < _SHORTEST_RR_S:
        return False
    interval.last_s, interval.last_confidence = beat.time_s, beat.confidence
    return True


@compiled
def find_beats(channels: Records, lead: int, start_s: float, intervals: Records, found: Records) -> int:
    """Fills `found` with the beats of the second that has just been decided, and returns their count.

    The kept samples begin at `start_s`. `intervals` holds the one interval that is under way.
    """
    beat, readable = _fuse(channels)
    interval, leading = intervals[0], channels[lead]
    count, reach = 0, REFRACTORY_FRAMES - 1
    for frame in range(FRAME_RATE_HZ - reach, KEPT_FRAMES - reach):
        interval.least_readable = min(interval.least_readable, readable[frame])
        rhythm, is_broken = leading.frames[frame, VENTRICULAR_RHYTHM], True
        for number in range(channels.size):
            is_broken &= channels[number].dead_samples[frame] > 0
        interval.broken += 1.0 if is_broken else (rhythm > 0.5) / _BREAKING_FIBRILLATION_FRAMES
        is_peak = beat[frame] > _LEAST_PEAK
        for other in range(frame - reach, frame + reach + 1):
            is_peak &= beat[other] < beat[frame] if other < frame else beat[other] <= beat[frame]
        if not is_peak:
            continue
        moment = total = 0.0
        for other in range(frame - 3, frame + 4):
            moment += (other + 0.5) * beat[other] ** 2
            total += beat[other] ** 2
        centre = FIRST_FRAME_SAMPLE + int(moment / total * SAMPLES_PER_FRAME + 0.5)
        confidence = beat[frame]
        if confidence < _USUAL_CONFIDENCE and leading.frames[frame, READABLE] > 0.8 and rhythm < 0.2:
            usual = usual_beat_near(leading.filtered, centre, leading.qrs)
            if usual >= 0:
                centre, confidence = usual, _USUAL_CONFIDENCE
        if confidence < _BEAT_THRESHOLD or (confidence < _FAINT_THRESHOLD and _is_faint(channels, centre)):
            interval.doubt = max(interval.doubt, confidence)
            continue
        ventricular = paced = likeness = weights = 0.0
        peak = float(centre)
        for number in range(channels.size):
            channel = channels[number]
            own = channel.frames[frame]
            # Noise since the last beat casts doubt on this one, however clean it looks.
            sure = (
                own[BEAT] > 0.8
                and own[READABLE] > 0.6
                and own[VENTRICULAR_RHYTHM] < 0.5
                and interval.least_readable > 0.4
            )
            ordinary = own[VENTRICULAR_BEAT] < 0.3 and own[VENTRICULAR_RHYTHM] < 0.2
            position, alike = mark_beat(
                channel.filtered, centre, channel.qrs, own[BEAT] > 0.7, sure, ordinary
            )
            if number == lead and (own[BEAT] > 0.2 or confidence > beat[frame]):
                peak = position
            weight = (own[BEAT] + 1e-4) * (own[READABLE] + 0.02) * (1.5 if number == lead else 1)
            ventricular += weight * max(own[VENTRICULAR_BEAT], own[VENTRICULAR_RHYTHM])
            channel.qrs.paced_share += 0.1 * own[BEAT] * (own[PACED_BEAT] - channel.qrs.paced_share)
            paced += weight * own[PACED_BEAT]
            likeness += weight * alike
            weights += weight
        new = found[count]
        new.peak, new.time_s = np.rint(peak), start_s + peak / RATE_HZ
        new.confidence, new.readable = confidence, leading.frames[frame, READABLE]
        new.ventricular, new.paced, new.likeness = ventricular / weights, paced / weights, likeness / weights
        count += _end_interval(interval, new)
    return count
