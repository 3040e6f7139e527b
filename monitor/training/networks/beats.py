"""The small networks that judge a beat's kind, and whether the atria are fibrillating."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from monitor.training.networks.layers import Ensemble

KERNEL_GAMMA = 0.7  # outlines have unit length


class KernelComponents(nn.Module):
    """Kernel PCA of an outline: a Gaussian kernel at some landmark beats, and one linear layer."""

    def __init__(self, landmarks: Tensor, components: int) -> None:
        super().__init__()
        self.landmarks = nn.Parameter(landmarks, requires_grad=False)
        self.projection = nn.Linear(len(landmarks), components)

    def forward(self, outline: Tensor) -> Tensor:
        # As one product with constant weights, which rounds alike in a batch of any size.
        weights = torch.cat([-2 * self.landmarks, torch.ones_like(self.landmarks)], dim=1)
        squares = (self.landmarks * self.landmarks).sum(dim=1)
        distances = functional.linear(torch.cat([outline, outline * outline], dim=1), weights, squares)
        components: Tensor = self.projection(torch.exp(-KERNEL_GAMMA * distances))
        return components


class ValidityNetwork(nn.Module):
    """Each kind's chance, from a beat's features and the components of its outline."""

    def __init__(self, components: KernelComponents, ensemble: Ensemble, least_normal: float) -> None:
        super().__init__()
        self.components, self.ensemble = components, ensemble
        self.least_normal = nn.Parameter(torch.tensor([least_normal]), requires_grad=False)

    def forward(self, features: Tensor, outline: Tensor) -> tuple[Tensor, Tensor]:
        chances = self.ensemble(torch.cat([features, self.components(outline)], dim=1))
        return chances, self.least_normal.expand(chances.shape[0])


class FibrillationNetwork(nn.Module):
    """The probability of atrial fibrillation, from the features of the last half minute."""

    def __init__(self, ensemble: Ensemble) -> None:
        super().__init__()
        self.ensemble = ensemble

    def forward(self, features: Tensor) -> Tensor:
        probability: Tensor = self.ensemble(features)[:, 1]
        return probability
