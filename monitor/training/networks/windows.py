"""The BiLSTMs that judge a window."""

import torch
from torch import Tensor, nn
from torch.nn import functional


class WindowNetwork(nn.Module):
    """Strided convolutions into a 48-unit BiLSTM. Gives two logits: usable, and ventricular rhythm."""

    def __init__(self) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for inputs, outputs, taps, stride in ((1, 32, 16, 4), (32, 32, 5, 2), (32, 48, 5, 2), (48, 48, 5, 2)):
            layers += [
                # onnxruntime runs two-dimensional convolutions twice as fast.
                nn.Conv2d(inputs, outputs, (1, taps), (1, stride), (0, (taps - 1) // 2), bias=False),
                nn.BatchNorm2d(outputs),
                nn.ReLU(),
            ]
        self.front = nn.Sequential(*layers)
        self.lstm = nn.LSTM(48, 48, batch_first=True, bidirectional=True)
        self.head = nn.Sequential(nn.Dropout(0.1), nn.Linear(192, 2))

    def forward(self, scaled: Tensor) -> Tensor:
        steps, _ = self.lstm(self.front(scaled[:, None, None]).squeeze(2).transpose(1, 2))
        logits: Tensor = self.head(torch.cat([steps.mean(dim=1), steps.amax(dim=1)], dim=1))
        return logits


class PublishedWindowNetwork(nn.Module):
    """The paper's shape: the raw signal into a 200-unit BiLSTM, then one layer. Here at 64 Hz."""

    def __init__(self) -> None:
        super().__init__()
        self.lstm = nn.LSTM(1, 200, batch_first=True, bidirectional=True)
        self.head = nn.Linear(400, 2)

    def forward(self, scaled: Tensor) -> Tensor:
        _, (last, _) = self.lstm(functional.avg_pool1d(scaled[:, None], 2).transpose(1, 2))
        logits: Tensor = self.head(torch.cat([last[0], last[1]], dim=1))
        return logits
