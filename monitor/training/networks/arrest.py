"""The arrest network: strided convolutions over 5 s, pooled into one probability."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from monitor.training.networks.layers import Convolution

# Inputs, outputs, taps and stride.
_LAYERS = ((1, 32, 16, 4), (32, 32, 5, 2), (32, 48, 5, 2), (48, 64, 5, 2), (64, 64, 5, 2), (64, 64, 3, 1))


class ArrestNetwork(nn.Module):
    """It reads the signal with its tallest waves up, so polarity does not count."""

    def __init__(self) -> None:
        super().__init__()
        self.convolutions = nn.ModuleList(
            Convolution(inputs, outputs, taps, stride=stride, bias=False)
            for inputs, outputs, taps, stride in _LAYERS
        )
        self.norms = nn.ModuleList(nn.BatchNorm2d(outputs) for _, outputs, _, _ in _LAYERS)
        self.head = nn.Linear(2 * _LAYERS[-1][1], 1)

    def forward(self, scaled: Tensor) -> Tensor:
        return self.logits(scaled).sigmoid()

    def logits(self, scaled: Tensor) -> Tensor:
        skew = (scaled * scaled * scaled).sum(dim=1, keepdim=True)
        image = (scaled * torch.where(skew > 0, 1.0, -1.0))[:, None, None]
        for convolution, norm in zip(self.convolutions, self.norms, strict=True):
            image = norm(convolution(image)).relu_()
        pooled = torch.cat([image.mean(dim=(2, 3)), image.amax(dim=(2, 3))], dim=1)
        logits: Tensor = self.head(functional.dropout(pooled, 0.1, self.training))[:, 0]
        return logits
