"""The network that reads a breathing rate from the spectra of the beats' series."""

import torch
from torch import Tensor, nn

from monitor.analysis.breathing.series import RATES_PER_MIN, SPECTRUM_ROWS

_WIDTH = 16
_NEAR_PER_MIN = 3


class BreathingNetwork(nn.Module):
    """Convolutions along the rates. Each rate also sees the spectra at its double, where a harmonic lies."""

    rates: Tensor
    doubling: Tensor
    near: Tensor

    def __init__(self) -> None:
        super().__init__()
        rates = torch.tensor(RATES_PER_MIN, dtype=torch.float32)
        self.register_buffer("rates", rates)
        self.register_buffer("doubling", (rates[:, None] == 2 * rates).float())
        self.register_buffer("near", ((rates[:, None] - rates).abs() <= _NEAR_PER_MIN).float())
        self.first = nn.Conv1d(SPECTRUM_ROWS, _WIDTH, 3, padding=1)
        self.prior = nn.Parameter(torch.zeros(_WIDTH, len(rates)))
        self.second = nn.Conv1d(3 * _WIDTH, _WIDTH, 1)
        self.head = nn.Conv1d(_WIDTH, 1, 7, padding=3)

    def logits(self, spectra: Tensor) -> Tensor:
        local = (self.first(spectra) + self.prior).relu()
        behind_best = local.amax(dim=2, keepdim=True) - local
        logits: Tensor = self.head(
            self.second(torch.cat([local, local @ self.doubling, behind_best], dim=1)).relu()
        )
        return logits[:, 0]

    def forward(self, spectra: Tensor) -> tuple[Tensor, Tensor]:
        """The mean rate within the likeliest stretch of rates, and that stretch's chance."""
        chances = self.logits(spectra).softmax(dim=1)
        chance, best = (chances @ self.near).max(dim=1, keepdim=True)
        return (((chances * self.rates) @ self.near).gather(1, best) / chance)[:, 0], chance[:, 0]
