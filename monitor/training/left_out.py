"""Fits small MLPs, each without some of the people, so that every example gets a fair score."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from monitor.analysis.signals import Samples
from monitor.training.networks.layers import Ensemble, Perceptron

_FOLDS = 4
_PEAK_RATE = 4e-3
_BATCH = 512


@dataclass(frozen=True, slots=True)
class Recipe:
    hidden: tuple[int, ...]
    classes: int
    steps: int
    blur: float  # the noise added to each input, as a share of its spread
    decay: float  # of the weights


def fit_left_out(
    recipe: Recipe,
    inputs: Samples,
    spread: Samples,
    labels: NDArray[np.int_],
    weights: NDArray[np.float64],
    people: NDArray[np.str_],
) -> tuple[Ensemble, Samples]:
    """The networks, and each example's log odds by the one that did not learn from that person."""
    folds = np.unique(people, return_inverse=True)[1] % _FOLDS
    centre = inputs.mean(axis=0)
    scaled = torch.from_numpy((inputs - centre) / spread)
    odds, networks = np.empty((labels.size, recipe.classes), np.float32), []
    for fold in range(_FOLDS):
        network = _fit(recipe, scaled, labels, weights * (folds != fold), fold)
        network.absorb_scaling(torch.from_numpy(centre), torch.from_numpy(spread))
        odds[folds == fold] = network(torch.from_numpy(inputs[folds == fold])).detach().numpy()
        networks.append(network)
    return Ensemble(networks), odds


def _fit(
    recipe: Recipe, inputs: torch.Tensor, labels: NDArray[np.int_], weights: NDArray[np.float64], seed: int
) -> Perceptron:
    torch.manual_seed(seed)
    sizes = (inputs.shape[1], *recipe.hidden, recipe.classes)
    network = Perceptron(sizes)
    optimiser = torch.optim.AdamW(network.parameters(), _PEAK_RATE, weight_decay=recipe.decay, fused=True)
    batches = np.random.default_rng(seed).choice(
        labels.size, (recipe.steps, _BATCH), p=weights / weights.sum()
    )
    for step, rows in enumerate(batches):
        optimiser.param_groups[0]["lr"] = _PEAK_RATE * min((step + 1) / 30, 1 - step / recipe.steps)
        blurred = inputs[rows] + recipe.blur * torch.randn(_BATCH, sizes[0])
        optimiser.zero_grad()
        torch.autograd.backward(nn.functional.cross_entropy(network(blurred), torch.from_numpy(labels[rows])))
        optimiser.step()
    return network
