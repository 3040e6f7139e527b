"""The form of a wave that may be a ventricular rhythm: how fast, how smooth and how steady it is.

A stride repeats, often with another shape for each foot, and keeps its cadence while it grows. Fibrillation
does not repeat, and a tachycardia begins at a rate of its own.
"""

import math

import numpy as np

from monitor.analysis.beats.arrest_network import SUSPECT_S
from monitor.analysis.beats.detector_input import INPUT_RATE_HZ
from monitor.analysis.signals import Samples

WAVE_FEATURES = 23
DOMINANT_HZ = 0  # its place among them

_PART_S = 4
_PART_SAMPLES = _PART_S * INPUT_RATE_HZ
_PADDED_SAMPLES = 2 * _PART_SAMPLES
_BINS_PER_HZ = _PADDED_SAMPLES // INPUT_RATE_HZ
_BAND_STARTS = (_BINS_PER_HZ * np.array([0, 1.75, 3.5, 6, 10, 16, 28])).astype(int)
_WAVE_BINS = slice(round(1.25 * _BINS_PER_HZ), 12 * _BINS_PER_HZ)
# The periods of flutter, of a running step, of a stride of two steps, and of several strides.
_LAG_STARTS = (INPUT_RATE_HZ * np.array([0.12, 0.29, 0.56, 1.3])).astype(int)
_STRIDE_LAGS = slice(*_LAG_STARTS[2:])
_LAGS = 2 * INPUT_RATE_HZ
_OVERLAP = 1 - np.arange(_LAGS) / _PART_SAMPLES
_TINY = 1e-9


def describe_wave(scaled: Samples) -> Samples:
    """Of `SUSPECT_S` seconds, taken in three parts. Most features are of the newest."""
    parts = scaled.reshape(SUSPECT_S // _PART_S, _PART_SAMPLES).astype(np.float64)
    parts -= parts.mean(axis=1, keepdims=True)
    magnitudes = np.abs(np.fft.rfft(parts, _PADDED_SAMPLES))
    powers = magnitudes**2
    correlations = np.fft.irfft(powers)[:, :_LAGS] / _OVERLAP
    correlations /= correlations[:, :1] + _TINY
    repeats = np.maximum.reduceat(correlations[1:], _LAG_STARTS, axis=1)

    in_band = magnitudes[:, _WAVE_BINS]
    peak = _WAVE_BINS.start + int(in_band[-1].argmax())
    spectra = in_band / np.sqrt((in_band**2).sum(axis=1, keepdims=True) + _TINY)
    band_powers = np.add.reduceat(powers[-1], _BAND_STARTS)
    total = band_powers.sum() + _TINY
    standard = parts[-1] / (parts[-1].std() + _TINY)
    squares = standard**2
    features = [
        peak / _BINS_PER_HZ,
        powers[-1, peak - 2 : peak + 3].sum() / total,
        abs(squares @ standard) / _PART_SAMPLES,  # skewness
        math.log(squares @ squares / _PART_SAMPLES + 1),  # kurtosis
        *(spectra[:-1] @ spectra[-1]),  # whether the same wave was there before
        *np.minimum(correlations[:-1, _STRIDE_LAGS], correlations[-1, _STRIDE_LAGS]).max(
            axis=1
        ),  # or its period
    ]
    return np.concatenate([features, repeats.ravel(), np.log(band_powers / total + 1e-3)], dtype=np.float32)
