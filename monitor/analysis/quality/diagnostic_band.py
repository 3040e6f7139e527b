"""The 1-40 Hz band at half the analysis rate, which the patch features and the ACF are taken from.

Every supported device holds this band, so nothing computed from it depends on the sampling rate.
"""

import numpy as np

from monitor.analysis.compiled import compiled, inner
from monitor.analysis.signals import RATE_HZ, Samples
from monitor.analysis.vectors import sum_of

BAND_RATE_HZ = RATE_HZ // 2

# A windowed sinc rather than a Butterworth filter, which would let most of 50 Hz mains through.
_TAPS = 64
_LOW_PASS = np.sinc(2 * 41.0 / RATE_HZ * (np.arange(_TAPS) - (_TAPS - 1) / 2)) * np.kaiser(_TAPS, 4.5)
_LOW_PASS = (_LOW_PASS / _LOW_PASS.sum()).astype(np.float32)

# A second-order Butterworth high-pass at 1 Hz, as a state-variable filter.
_STEP = 2 * np.sin(np.pi * 1.0 / BAND_RATE_HZ)
_DAMPING = np.sqrt(2.0)


@inner
def _low_pass(samples: Samples) -> Samples:
    """At every other sample. Even and odd ones are set apart first, so that each tap is a plain loop."""
    phases = np.empty((2, samples.size // 2), np.float32)
    for i in range(samples.size // 2):
        phases[0, i], phases[1, i] = samples[2 * i] - samples[0], samples[2 * i + 1] - samples[0]
    low = np.zeros((samples.size - _TAPS) // 2 + 1, np.float32)
    for pair in range(_TAPS // 2):
        even, odd = phases[0][pair:], phases[1][pair:]
        even_weight, odd_weight = _LOW_PASS[2 * pair], _LOW_PASS[2 * pair + 1]
        for i in range(low.size):
            low[i] += even_weight * even[i] + odd_weight * odd[i]
    return low


@compiled
def diagnostic_band(samples: Samples) -> Samples:
    """Filter one stretch by itself. An eighth of a second at either end is used up."""
    if samples.size < _TAPS:
        return np.empty(0, np.float32)
    band = _low_pass(samples)
    first = band[: BAND_RATE_HZ // 4]
    # Starting on the baseline, not on the first sample, keeps a QRS at the edge from ringing.
    level, slope = sum_of(first) / first.size, 0.0
    for i in range(band.size):
        level += _STEP * slope
        fast = band[i] - level - _DAMPING * slope
        slope += _STEP * fast
        band[i] = fast
    return band
