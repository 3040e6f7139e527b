"""The wearer's last beats, and the template of their sinus beat that is drawn from them.

The template is not a running mean, which bigeminy or a bad start would capture for good. It is the
middle of the densest group of like beats, where an early, ventricular or noisy beat counts for little.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.analysis.beats.detection import SHAPE_AFTER, SHAPE_BEFORE
from monitor.analysis.compiled import compiled, inner
from monitor.analysis.signals import Samples
from monitor.analysis.vectors import dot, sum_of

BEATS = 64

# A shape is kept at every second sample, less the room that is needed to line it up with the template.
_SLACK = 6
POINTS = (SHAPE_BEFORE + SHAPE_AFTER - 2 * _SLACK + 1) // 2
_R_POINT = (SHAPE_BEFORE - _SLACK) // 2
QRS_START, QRS_END = _R_POINT - 8, _R_POINT + 15  # 62 ms before the R peak, 117 ms after it

# The first rows of the memory. An unknown interval is NaN.
LOG_RR, CHANNEL, CONFIDENCE, READABLE, VENTRICULAR, EARLINESS, TRUST = range(7)
SINCE_S, RR_TRUSTED = 7, 8  # the time since the beat before is known across a gap too
_FACTS = 9
# One column, or slot, a beat, in a ring: its facts, its shape, and its likeness to the beat in every slot.
# So a loop over the beats runs in vector lanes.
SHAPE, LIKENESS = _FACTS, _FACTS + POINTS

Memory = NDArray[np.float32]

_ALIKE_WITHIN = 0.08  # a squared distance between two QRS complexes, as a share of their energy


class BeatFacts(NamedTuple):
    """What the detector knows of a beat, beside its shape."""

    rr_s: float  # 0 where unknown
    since_s: float
    rr_trusted: bool
    channel: int
    confidence: float
    readable: float
    ventricular: float


def empty_memory() -> Memory:
    memory = np.zeros((LIKENESS + BEATS, BEATS), np.float32)
    memory[LOG_RR] = np.nan
    memory[CHANNEL] = -1
    return memory


@inner
def shape_in(memory: Memory, slot: int) -> Samples:
    shape = np.empty(POINTS, np.float32)
    for i in range(POINTS):
        shape[i] = memory[SHAPE + i, slot]
    return shape


@inner
def typical_slot(memory: Memory, channel: float) -> int:
    """Of the beat that best stands for this channel's sinus beats, or -1 if it has none."""
    kin = np.dot(memory[LIKENESS:], memory[TRUST])
    best_slot, best = -1, 0.0
    for slot in range(BEATS):
        support = kin[slot] * np.sqrt(memory[TRUST, slot])
        if memory[CHANNEL, slot] == channel and support > best:
            best_slot, best = slot, support
    return best_slot


@inner
def mean_shape(memory: Memory, weights: Samples, points: int) -> Samples:
    """The weighted mean of the shapes' first `points`."""
    shares, total = np.empty(BEATS, np.float32), sum_of(weights) + 1e-20
    for slot in range(BEATS):
        shares[slot] = weights[slot] / total if weights[slot] > 1e-3 * total else 0.0
    mean: Samples = np.dot(memory[SHAPE : SHAPE + points], shares)
    return mean


@inner
def differences(memory: Memory, model: Samples, start: int) -> Samples:
    """Of every shape, from point `start`, less `model`. Rows of sums, central moments and squares."""
    found = np.zeros((3, BEATS), np.float32)
    for i in range(model.size):
        level, from_middle = model[i], np.float32(i - (model.size - 1) / 2)
        for slot in range(BEATS):
            difference = memory[SHAPE + start + i, slot] - level
            found[0, slot] += difference
            found[1, slot] += difference * from_middle
            found[2, slot] += difference * difference
    return found


@inner
def _lined_up(shape: Samples, model: Samples) -> int:
    """Where in `shape` to start, so that its QRS lies on the model's. Detection can be a few samples off."""
    best_start, best = _SLACK, np.inf
    for start in range(2 * _SLACK + 1):
        total = squares = 0.0
        for i in range(QRS_START, QRS_END):
            difference = shape[start + 2 * i] - model[i]
            total += difference
            squares += difference**2
        distance = (squares - total**2 / (QRS_END - QRS_START)) * (1 + 0.02 * abs(start - _SLACK))
        if distance < best:
            best_start, best = start, distance
    return best_start


@compiled
def remember(memory: Memory, number: int, shape: Samples, facts: BeatFacts) -> None:
    """Put the session's beat `number` in place of the oldest."""
    rr_s, since_s, rr_trusted, channel, confidence, readable, ventricular = facts
    model = typical_slot(memory, float(channel))
    start = _SLACK if model < 0 else _lined_up(shape, shape_in(memory, model))
    slot, before, level = number % BEATS, (number - 1) % BEATS, 0.0
    for i in range(QRS_START, QRS_END):
        level += shape[start + 2 * i] / (QRS_END - QRS_START)
    for i in range(POINTS):
        memory[SHAPE + i, slot] = shape[start + 2 * i] - level
    memory[LOG_RR, slot] = np.log(rr_s) if rr_s > 0 else np.nan
    memory[SINCE_S, slot], memory[RR_TRUSTED, slot] = since_s, rr_s > 0 and rr_trusted
    memory[CHANNEL, slot], memory[CONFIDENCE, slot] = channel, confidence
    memory[READABLE, slot], memory[VENTRICULAR, slot] = readable, ventricular

    # A beat is early by as much as the interval after it is longer than the one before.
    memory[EARLINESS, slot] = 0.0
    memory[TRUST, slot] = 0.3 * (0.02 + confidence * readable) * (1.05 - ventricular)
    earliness = memory[LOG_RR, slot] - memory[LOG_RR, before]
    if not np.isnan(earliness):
        memory[EARLINESS, before] = min(max(earliness, -1.0), 1.0)
        memory[TRUST, before] *= (0.05 + 1 / (1 + (max(earliness, 0.0) / 0.2) ** 4)) / 0.3

    qrs = shape_in(memory, slot)[QRS_START:QRS_END]
    within, distances = _ALIKE_WITHIN * (dot(qrs, qrs) + 1e-30), differences(memory, qrs, QRS_START)[2]
    for other in range(BEATS):
        likeness = 1 / (1 + (distances[other] / within) ** 2) if memory[CHANNEL, other] == channel else 0.0
        memory[LIKENESS + slot, other] = memory[LIKENESS + other, slot] = likeness
