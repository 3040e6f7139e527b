"""Fits a small MLP with scikit-learn, and hands it over as a torch network."""

import warnings

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier

from monitor.analysis.signals import Samples
from monitor.training.networks.layers import Perceptron


def fit_perceptron(
    network: MLPClassifier, inputs: Samples, labels: NDArray[np.bool_], spread: Samples
) -> Perceptron:
    """The inputs' scaling is folded in."""
    centre = inputs.mean(axis=0)
    scaled = (inputs - centre) / spread
    # The epochs are few on purpose.
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        network.fit(scaled, labels)
        # Some last epochs of small steps, so that the result hangs less on the last batches.
        steps = network.learning_rate_init / 6
        network.set_params(warm_start=True, learning_rate_init=steps, max_iter=network.max_iter // 3)
        network.fit(scaled, labels)
    fitted = Perceptron([inputs.shape[1], *(bias.size for bias in network.intercepts_)])
    for layer, weight, bias in zip(fitted.layers, network.coefs_, network.intercepts_, strict=True):
        layer.load_state_dict({"weight": torch.tensor(weight.T), "bias": torch.tensor(bias)})
    fitted.absorb_scaling(torch.from_numpy(centre), torch.from_numpy(spread))
    return fitted
