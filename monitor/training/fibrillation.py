"""Fits the MLPs that tell atrial fibrillation from every other rhythm."""

import logging

import numpy as np

from monitor.training.examples.beats import Stretches
from monitor.training.left_out import Recipe, fit_left_out
from monitor.training.networks.beats import FibrillationNetwork

_log = logging.getLogger(__name__)

_RECIPE = Recipe((32, 16), classes=2, steps=4000, blur=0.3, decay=0.3)
# Each source's part in the training, without fibrillation and with it. A few long recordings would
# otherwise outweigh the many people who gave half a minute.
_SHARES = {
    "first lead": (6, 1),
    "second lead": (4, 1),
    "altered": (4, 1),
    "vfdb": (1, 0),
    "cinc2017": (18, 6),
    "cinc2017 altered": (5, 6),
    "ludb": (2, 1.5),
    "mimic": (3, 6),
    "afpdb": (14, 0),
    "constructed": (28, 16),
}


def fit(stretches: Stretches) -> FibrillationNetwork:
    features, labels, people, sources = stretches
    groups = {
        (source, label): (sources == source) & (labels == label) for source in _SHARES for label in (0, 1)
    }
    weights = np.zeros(labels.size)
    for (source, label), rows in groups.items():
        weights[rows] = _SHARES[source][label] / max(rows.sum(), 1)
    ensemble, odds = fit_left_out(_RECIPE, features, features.std(axis=0) + 0.05, labels, weights, people)
    for (source, label), rows in groups.items():
        if rows.any():
            right = 100 * np.mean(odds[rows].argmax(axis=1) == label)
            _log.info(
                "%s, %s fibrillation: %.1f %% right in people left out",
                source,
                ("without", "with")[label],
                right,
            )
    return FibrillationNetwork(ensemble)
