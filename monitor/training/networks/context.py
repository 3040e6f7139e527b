"""The context model, which judges what the detector and the arrest network suspect."""

import torch
from torch import Tensor, nn

from monitor.analysis.rhythm.context import CONTEXT_S, SecondFeatures
from monitor.analysis.rhythm.wave import WAVE_FEATURES
from monitor.training.networks.layers import Perceptron

_MEMBERS = 4
_CODE = 12  # values that a second is reduced to
# The seconds are averaged over these spans back from now, which grow as their detail matters less.
_SPANS_S = ((0, 1), (1, 2), (2, 4), (4, 6), (6, 9), (9, 13), (13, CONTEXT_S))


class Standardise(nn.Module):
    """Scales the last axis by the mean and spread of the examples that it was made with."""

    centre: Tensor
    spread: Tensor

    def __init__(self, examples: Tensor) -> None:
        super().__init__()
        rows = examples.flatten(end_dim=-2)
        self.register_buffer("centre", rows.mean(dim=0))
        self.register_buffer("spread", rows.std(dim=0) + 1e-3)

    def forward(self, values: Tensor) -> Tensor:
        return (values - self.centre) / self.spread


class _Member(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.code = nn.Linear(len(SecondFeatures._fields), _CODE)
        self.head = Perceptron([len(_SPANS_S) * _CODE + WAVE_FEATURES, 32, 2])

    def forward(self, seconds: Tensor, wave: Tensor, averaging: Tensor) -> Tensor:
        spans = averaging @ self.code(seconds).relu()
        logits: Tensor = self.head(torch.cat([spans.flatten(1), wave], dim=1))
        return logits


class ContextNetwork(nn.Module):
    """A few small networks, whose log odds are averaged: alone, each has its own blind spots."""

    averaging: Tensor

    def __init__(self, seconds: Tensor, waves: Tensor) -> None:
        """The examples set the inputs' scale."""
        super().__init__()
        self.scale_seconds, self.scale_wave = Standardise(seconds), Standardise(waves)
        self.members = nn.ModuleList(_Member() for _ in range(_MEMBERS))
        averaging = torch.zeros(len(_SPANS_S), CONTEXT_S)
        for row, (newest_s, oldest_s) in zip(averaging, _SPANS_S, strict=True):
            row[CONTEXT_S - oldest_s : CONTEXT_S - newest_s] = 1 / (oldest_s - newest_s)
        self.register_buffer("averaging", averaging)

    def logits(self, seconds: Tensor, wave: Tensor) -> Tensor:
        """With the axes (member, row, output)."""
        seconds, wave = self.scale_seconds(seconds), self.scale_wave(wave)
        return torch.stack([member(seconds, wave, self.averaging) for member in self.members])

    def forward(self, seconds: Tensor, wave: Tensor) -> tuple[Tensor, Tensor]:
        chances = self.logits(seconds, wave).mean(dim=0).sigmoid()
        return chances[:, 0], chances[:, 1]
