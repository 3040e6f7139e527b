"""Artefacts from the graph of autocorrelation functions (ACFs), after "Robust artefact detection in
long-term ECG recordings based on autocorrelation function similarity and percentile analysis".

Segments are the vertices, the cosine similarity of their ACFs the edges, and a segment's degree is its
weight. With ACFs of unit length the degrees are `A @ A.sum(axis=0)`: linear time and no matrix.
`percentile_rule` is the paper's method. `adaptive_rule` departs from it:

- A vertex counts as far as the online verdicts trust it and it is among the quieter ones, as noise only
  adds power. A noisy majority thus cannot become the reference.
- A segment is joined to the half hour around it, since posture changes the ECG over days.
- No fixed share is condemned. The cut follows the spread of the trusted weights, and a small fitted
  network moves it by the segment's power, patch features and online verdict. Ectopic beats and
  ventricular rhythms have an unusual ACF too.
- What is dead, or was judged unreadable online, is an artefact whatever its weight: in a recording that
  is all noise, no ACF is unusual.

Both take the ACF from a sinc low-pass, not a Butterworth one that would pass mains, and sum its 32 lags
directly, which is quicker than the paper's FFT.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from monitor.analysis.compiled import compiled
from monitor.analysis.models.network import Interface, Network, load_network
from monitor.analysis.quality.diagnostic_band import BAND_RATE_HZ, diagnostic_band
from monitor.analysis.signals import Samples

Floats = NDArray[np.float64]
Rows = NDArray[np.float32]  # one row a segment

LAGS = BAND_RATE_HZ // 4
EVIDENCE = 16
# A segment is an artefact where the margin is positive.
ARTEFACT_CUT = Interface("artefacts", {"evidence": (EVIDENCE,)}, {"margin": (1,)}, largest_batch=512)

_BLOCK = 120  # segments that share a reference, which also takes in the blocks on either side
_PERCENTILE = 5
_DEAD_SHARE = 0.15  # of a segment's samples; clipped R peaks stay below it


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
    acf: Rows = (products / products[0]).astype(np.float32)
    acf[0] = 0.5 * np.log(products[0] / band.size)
    return acf


def vertices(acf: Rows) -> Rows:
    """The ACFs at unit length. A flat segment has none, and is joined to nothing."""
    unit = acf.copy()
    unit[:, 0] = acf.any(axis=1)
    unit /= np.maximum(np.sqrt(np.einsum("ij,ij->i", unit, unit)), 1)[:, None]
    return unit


def percentile_rule(acf: Rows) -> tuple[Rows, NDArray[np.bool_]]:
    """Each segment's degree as a share of the largest, and whether it is among the lowest 5 %."""
    unit = vertices(acf)
    degrees = unit @ unit.sum(axis=0, dtype=np.float64).astype(np.float32)
    weights = np.clip(degrees / max(degrees.max(), 1e-9), 0, 1)
    return weights, weights < np.percentile(weights, _PERCENTILE)


def _quantiles(values: Rows, votes: Floats, *shares: float) -> Rows:
    order = np.argsort(values)
    below = np.cumsum(votes[order])
    return np.asarray(values[order[np.searchsorted(below, np.multiply(shares, below[-1]))]])


def weigh(readable: Rows, acf: Rows, features: Rows, window_quality: Rows) -> tuple[Rows, Rows]:
    """For segments that are each other's reference: the weights, and the evidence that the cut is set by."""
    unit, log_rms = vertices(acf), acf[:, 0]
    log_amplitude, log_peaks = np.log(features[:, 1] + 0.01), np.log(features[:, 2] + 30)
    trust = (readable.astype(np.float64) ** 4 * (window_quality + 0.05) + 1e-6) * (
        features[:, 0] < _DEAD_SHARE
    ) + 1e-12
    # The mean magnitude rises with noise between the beats, and little with a large beat.
    busy = log_rms + log_amplitude
    votes = trust / (1 + (np.maximum(busy - _quantiles(busy, trust, 0.2), 0) / 0.35) ** 4)

    centre = votes @ unit
    weights = np.clip(unit @ centre / (np.linalg.norm(centre) + 1e-30), 0, 1).astype(np.float32)
    columns = [np.log((readable + 0.003) / (1.003 - readable)), np.full(len(unit), np.mean(readable**4))]
    for values in (np.log(1.002 - weights), log_rms, log_amplitude, log_peaks):
        low, middle, high = _quantiles(values, votes, 0.15, 0.5, 0.85)
        columns += [np.clip(values - middle, -4, 4), np.full(len(unit), np.log(high - low + 0.05))]
    columns += [np.log(1.002 - weights), log_amplitude, log_peaks]
    # Noise changes the ACF towards its own; a wide or paced beat changes it another way.
    change = unit[:, :4] / np.maximum(unit[:, :1], 0.1) - centre[:4] / (centre[0] + 1e-30)
    ringing = acf[:, 1:].min(axis=1)  # near -1 in ventricular flutter, and in no noise but a tone
    evidence = np.column_stack([*columns, change[:, 1], change[:, 3], ringing])
    return weights, evidence.astype(np.float32)


def weighed_blocks(
    readable: Rows, acf: Rows, features: Rows, window_quality: Rows
) -> Iterator[tuple[Rows, Rows]]:
    """The weights and the evidence of each ten minutes in turn, against the half hour around them."""
    for start in range(0, len(acf), _BLOCK):
        around = slice(max(0, start - _BLOCK), start + 2 * _BLOCK)
        within = slice(start - around.start, start - around.start + _BLOCK)
        weights, evidence = weigh(readable[around], acf[around], features[around], window_quality[around])
        yield weights[within], evidence[within]


def adaptive_rule(
    readable: Rows, acf: Rows, features: Rows, window_quality: Rows, model_dir: Path | None = None
) -> tuple[Rows, NDArray[np.bool_]]:
    """Each segment's weight, 1 for an ACF just like the trusted ones, and whether it is an artefact."""
    return apply_cut(load_network(ARTEFACT_CUT, model_dir), readable, acf, features, window_quality)


def apply_cut(
    cut: Network, readable: Rows, acf: Rows, features: Rows, window_quality: Rows
) -> tuple[Rows, NDArray[np.bool_]]:
    weights, margins = np.empty((2, len(acf)), np.float32)
    for number, (near, evidence) in enumerate(weighed_blocks(readable, acf, features, window_quality)):
        block = slice(number * _BLOCK, (number + 1) * _BLOCK)
        weights[block], margins[block] = near, cut.run(evidence)[0][:, 0]
    return weights, (margins > 0) | is_dead(acf, features) | is_unreadable(readable, window_quality)


def is_unreadable(readable: Rows, window_quality: Rows) -> NDArray[np.bool_]:
    """A window is longer than a segment, so its verdict alone would also condemn a clean neighbour."""
    return np.maximum(readable, window_quality) < 0.5


def is_dead(acf: Rows, features: Rows) -> NDArray[np.bool_]:
    """Segments that are artefacts by any rule: too much of them is lost, flat or at the rail."""
    return np.asarray((features[:, 0] >= _DEAD_SHARE) | ~acf.any(axis=1))
