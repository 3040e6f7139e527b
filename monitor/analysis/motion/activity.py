"""Still, moving, walking or running, from the last seconds of acceleration."""

import numpy as np

from monitor.analysis.compiled import compiled
from monitor.analysis.motion.readings import RATE_HZ, Vectors
from monitor.model.events import Activity

JUDGED_S = 4

# Above breathing, talking and the sway of standing.
_STILL_SPREAD_G = 0.04
_WALKING_BOUNCE_G = 0.045
_RUNNING_BOUNCE_G = 0.5
_STEADY_STEPS = 0.35
# From a sprinter's step to a slow walker's two, since left and right can differ.
_STEP_LAGS = slice(round(0.25 * RATE_HZ), round(1.4 * RATE_HZ))
# Chest compressions, and people who carry someone, keep to a slower beat and bounce less.
_RUNNING_CADENCE_HZ = (2.25, 3.7)
_LEAST_RUNNING_BOUNCE_G = 0.25
_SPECTRUM_SAMPLES = 32 * RATE_HZ


@compiled
def is_still(readings: Vectors, seconds: int) -> bool:
    """In the last `seconds`, or all there are."""
    variance = 0.0
    for axis in range(3):
        values, total, squares = readings[axis][-seconds * RATE_HZ :], 0.0, 0.0
        for value in values:
            total, squares = total + value, squares + value**2
        variance += squares / values.size - (total / values.size) ** 2
    return variance < _STILL_SPREAD_G**2


def activity_of(recent: Vectors) -> Activity:
    """`recent` is up to `JUDGED_S` whole seconds. Steps show in the size, whatever the axes."""
    if is_still(recent, 2):
        return "still"
    size = np.sqrt((recent**2).sum(axis=0))
    # Steps bounce in every second; a jolt does in one.
    bounce_g = size.reshape(-1, RATE_HZ).std(axis=1)
    if bounce_g.size < JUDGED_S or bounce_g.min() < _WALKING_BOUNCE_G:
        return "moving"
    size -= size.mean()
    likeness = np.correlate(size, size, "full")[size.size - 1 :] / (size @ size)
    if likeness[_STEP_LAGS].max() < _STEADY_STEPS:
        return "moving"
    return "running" if bounce_g.mean() > _RUNNING_BOUNCE_G else "walking"


def cadence_of_run_hz(recent: Vectors) -> float | None:
    """Of steady steps, if they are a runner's and go on in the last second of `recent`."""
    size = np.sqrt((recent**2).sum(axis=0))
    cadence_hz = (
        int(np.abs(np.fft.rfft(size - size.mean(), _SPECTRUM_SAMPLES)).argmax()) * RATE_HZ / _SPECTRUM_SAMPLES
    )
    slowest_hz, fastest_hz = _RUNNING_CADENCE_HZ
    is_running = slowest_hz <= cadence_hz <= fastest_hz and size[-RATE_HZ:].std() > _LEAST_RUNNING_BOUNCE_G
    return cadence_hz if is_running else None
