"""Layers that several networks share."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional


class Convolution(nn.Linear):
    """A convolution along time, without padding. Its weight is a matrix, which is what Muon optimises."""

    def __init__(
        self, inputs: int, outputs: int, taps: int, *, stride: int = 1, dilation: int = 1, bias: bool = True
    ) -> None:
        super().__init__(taps * inputs, outputs, bias)
        self._inputs, self._taps, self._stride, self._dilation = inputs, taps, stride, dilation

    def forward(self, image: Tensor) -> Tensor:
        """Takes and gives (batch, channels, 1, time): as an image, it runs by far the quickest on a CPU."""
        kernel = self.weight.view(self.out_features, 1, self._taps, self._inputs).permute(0, 3, 1, 2)
        return functional.conv2d(image, kernel, self.bias, (1, self._stride), 0, (1, self._dilation))


class Perceptron(nn.Module):
    """Linear layers of these sizes, from the inputs to the outputs, with rectifiers between them."""

    def __init__(self, sizes: Sequence[int]) -> None:
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(inputs, outputs) for inputs, outputs in pairwise(sizes))

    def forward(self, values: Tensor) -> Tensor:
        for number, layer in enumerate(self.layers):
            values = layer(values.relu() if number else values)
        return values

    @torch.no_grad()
    def absorb_scaling(self, centre: Tensor, spread: Tensor) -> None:
        """Make a network that has learned from `(inputs - centre) / spread` take the inputs themselves."""
        first = self.layers[0]
        assert isinstance(first, nn.Linear)
        first.weight.div_(spread)
        first.bias.sub_(first.weight @ centre)


class Ensemble(nn.Module):
    """Classifiers whose log odds are averaged into each class's chance; 0 if an input is not finite."""

    def __init__(self, members: Sequence[Perceptron]) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)

    def forward(self, features: Tensor) -> Tensor:
        odds = torch.stack([member(features) for member in self.members], dim=2).mean(dim=2)
        is_finite = features.sum(dim=1, keepdim=True).abs() < torch.inf
        return torch.where(is_finite, odds.softmax(dim=1), 0.0)
