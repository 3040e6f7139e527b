"""Fits a small MLP with scikit-learn, and hands it over as plain layers."""

import warnings

import numpy as np
from numpy.typing import NDArray
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier

from monitor.analysis.signals import Samples


def fit_layers(
    network: MLPClassifier, inputs: Samples, labels: NDArray[np.bool_], spread: Samples
) -> list[Samples]:
    """A row of a layer is one unit's weights and, last, its bias. The inputs' scaling is folded in."""
    centre = inputs.mean(axis=0)
    scaled = (inputs - centre) / spread
    # The epochs are few on purpose.
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        network.fit(scaled, labels)
        # Some last epochs of small steps, so that the result hangs less on the last batches.
        steps = network.learning_rate_init / 6
        network.set_params(warm_start=True, learning_rate_init=steps, max_iter=network.max_iter // 3)
        network.fit(scaled, labels)
    network.coefs_[0] /= spread[:, None]
    network.intercepts_[0] -= centre @ network.coefs_[0]
    return [np.column_stack([w.T, b]) for w, b in zip(network.coefs_, network.intercepts_, strict=True)]


def through(layers: list[Samples], inputs: Samples) -> Samples:
    """With a rectifier between one layer and the next."""
    for number, layer in enumerate(layers):
        inputs = (inputs.clip(0) if number else inputs) @ layer[:, :-1].T + layer[:, -1]
    return inputs
