"""Artefacts from the graph of autocorrelation functions."""

import numpy as np
from numpy.typing import NDArray

from monitor.compiled import compiled
from monitor.quality.diagnostic_band import BAND_RATE_HZ, diagnostic_band
from monitor.signals import Samples

LAGS = BAND_RATE_HZ // 4


@compiled
def segment_acf(samples: Samples) -> NDArray[np.float32]:
    """Lags 1 to 31 of the normalised ACF (250 ms). Lag 0, always 1, gives its place to the log RMS."""
    band = diagnostic_band(samples).astype(np.float64)
    products = np.zeros(LAGS)
    for lag in range(min(LAGS, band.size)):
        later = band[lag:]
        total = 0.0
        for i in range(later.size):
            total += band[i] * later[i]
        products[lag] = total
    if not 0 < products[0] < np.inf:
        return np.zeros(LAGS, np.float32)
    acf = (products / products[0]).astype(np.float32)
    acf[0] = 0.5 * np.log(products[0] / band.size)
    return acf


def graph_weights(acf: NDArray[np.float32], trust: NDArray[np.float64]) -> NDArray[np.float64]:
    unit = acf.astype(np.float64)
    unit[:, 0] = acf.any(axis=1)
    unit /= np.maximum(np.linalg.norm(unit, axis=1, keepdims=True), 1e-9)
    degree = unit @ (trust @ unit)
    return np.asarray(np.clip(degree / max(degree.max(), 1e-9), 0, 1))
