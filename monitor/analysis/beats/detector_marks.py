"""Where exactly a beat's mark goes, and what a channel learns of its wearer's QRS: height and shape."""

import numpy as np
from numpy.typing import NDArray

from monitor.analysis.compiled import Record, inner
from monitor.analysis.signals import Samples
from monitor.analysis.vectors import lower_median, range_of

_SEARCH_SAMPLES = 12
_HEIGHTS_KEPT = 9
# Strides and knocks can pass for sure beats many times as tall as the QRS, for minutes on end. Taken for its
# height, they would make the true beats look like asystole. So the height keeps near a long-term one.
_TALLEST_OVER_SETTLED = 1.5
_SETTLING_BEATS = 1000
_FREELY_SETTLING_BEATS = 20  # a session's first beats are often none
_BEFORE, _SIZE = 22, 52  # the usual shape's samples before its mark, and in all
_SHIFTS = 16
_SAME_SHAPE = 0.88
_UNLIKE_BEFORE_RELEARNING = 6

QRS_MEMORY = np.dtype(
    [
        ("height", np.float64),  # 0 until it is known
        ("paced_share", np.float64),
        ("leaning", np.float64),  # from -1 where the S wave is the taller, to 1 where the R wave is
        ("heights", np.float64, _HEIGHTS_KEPT),  # a ring
        ("height_count", np.int64),
        ("settled_height", np.float64),
        ("usual", np.float64, _SIZE),  # the usual shape
        ("usual_sign", np.float64),  # of the peak that it is marked on; 0 until it is known
        ("unlike", np.int64),  # ordinary beats of another shape, less those of the usual one
    ]
)


@inner
def _best_fit(filtered: Samples, centre: int, usual: NDArray[np.float64]) -> tuple[int, float]:
    """Where near `centre` the usual shape's mark fits best, and the correlation there."""
    usual_square = 1e-30
    for j in range(_SIZE):
        usual_square += usual[j] * usual[j]
    best, likeness = centre, 0.0
    for at in range(centre - _SHIFTS, centre + _SHIFTS + 1):
        near = filtered[at - _BEFORE :]
        product = total = square = 0.0
        for j in range(_SIZE):
            value = np.float64(near[j])
            product, total, square = product + value * usual[j], total + value, square + value * value
        fit = product / np.sqrt(usual_square * max(square - total * total / _SIZE, 1e-60))
        if fit > likeness:
            best, likeness = at, fit
    return best, likeness


@inner
def usual_beat_near(filtered: Samples, centre: int, qrs: Record) -> int:
    """Where near `centre` the wearer's own QRS stands, in shape and height; -1 if it does not.

    The network can take a very narrow QRS for a pacing spike. In a paced wearer it may be right.
    """
    at, likeness = _best_fit(filtered, centre, qrs.usual)
    height = range_of(filtered[at - _SEARCH_SAMPLES : at + _SEARCH_SAMPLES + 1])
    as_high = 0.6 * qrs.height < height < 1.6 * qrs.height
    return at if likeness > _SAME_SHAPE and as_high and qrs.paced_share < 0.2 else -1


@inner
def _learn_shape(filtered: Samples, peak: int, usual: NDArray[np.float64], share: float) -> None:
    near = filtered[peak - _BEFORE :]
    mean = square = 0.0
    for j in range(_SIZE):
        mean += near[j] / _SIZE
    for j in range(_SIZE):
        square += (near[j] - mean) ** 2
    for j in range(_SIZE):
        usual[j] += share * ((near[j] - mean) / np.sqrt(square + 1e-60) - usual[j])


@inner
def _learn_height(qrs: Record, height: float) -> None:
    """The median of the last few, once there are three, unless that is far above the settled height."""
    qrs.heights[qrs.height_count % _HEIGHTS_KEPT] = height
    qrs.height_count += 1
    if qrs.height_count < 3:
        return
    recent = lower_median(qrs.heights[: qrs.height_count])
    if qrs.height_count <= _FREELY_SETTLING_BEATS:
        qrs.settled_height = recent
    qrs.height = min(recent, _TALLEST_OVER_SETTLED * qrs.settled_height)
    qrs.settled_height += 2 * (qrs.height - qrs.settled_height) / min(qrs.height_count, _SETTLING_BEATS)


@inner
def mark_beat(
    filtered: Samples, centre: int, qrs: Record, found: bool, sure: bool, ordinary: bool
) -> tuple[float, float]:
    """The R peak near `centre`, between samples, and the beat's likeness to the usual shape (0-1).

    The usual shape follows any beat like it that the channel has `found`. Height is learned from `sure`
    ones, and a new shape only from those that are also `ordinary`: plainly not ventricular.
    """
    top = bottom = centre
    for at in range(centre - _SEARCH_SAMPLES, centre + _SEARCH_SAMPLES + 1):
        top = at if filtered[at] > filtered[top] else top
        bottom = at if filtered[at] < filtered[bottom] else bottom
    level = (filtered[centre - 2 * _SEARCH_SAMPLES] + filtered[centre + 2 * _SEARCH_SAMPLES]) / 2
    up, down = filtered[top] - level, level - filtered[bottom]
    leaning = (up - down) / (abs(up) + abs(down) + 1e-30)
    # Where R and S are alike, keeping to one of them keeps the intervals free of jitter.
    if qrs.leaning == 0:
        qrs.leaning = leaning
    sign = 1.0 if leaning + (0.45 if qrs.leaning > 0 else -0.45) > 0 else -1.0
    peak = top if sign > 0 else bottom

    # A beat of the usual shape is marked on the usual peak, though the other of a notched QRS be taller.
    fitted, likeness = _best_fit(filtered, centre, qrs.usual)
    if likeness > _SAME_SHAPE:
        peak, sign = fitted, qrs.usual_sign
        for at in range(fitted - 2, fitted + 3):
            peak = at if sign * filtered[at] > sign * filtered[peak] else peak
    if sure:
        qrs.leaning += 0.05 * (leaning + (0.15 if qrs.leaning > 0 else -0.15) - qrs.leaning)
        _learn_height(qrs, max(filtered[top], level) - min(filtered[bottom], level))
    if found and likeness > _SAME_SHAPE:
        qrs.unlike = max(0, qrs.unlike - 1)
        _learn_shape(filtered, peak, qrs.usual, 0.08)
    elif sure and ordinary:
        qrs.unlike += 1
        if qrs.usual_sign == 0 or qrs.unlike >= _UNLIKE_BEFORE_RELEARNING:
            qrs.unlike, qrs.usual_sign = 0, sign
            _learn_shape(filtered, peak, qrs.usual, 1.0)
    curve = filtered[peak - 1] - 2 * filtered[peak] + filtered[peak + 1]
    shift = 0.5 * (filtered[peak - 1] - filtered[peak + 1]) / curve if sign * curve < 0 else 0.0
    return peak + min(max(float(shift), -0.5), 0.5), likeness
