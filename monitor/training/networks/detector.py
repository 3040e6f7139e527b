"""The beat detector's network: dilated residual convolutions with an LSTM among them."""

import torch
from torch import Tensor, nn

from monitor.analysis.beats.detector_network import LOOKAHEAD_FRAMES, OUTPUTS, STRIDE
from monitor.training.networks.layers import Convolution

_WIDTH = 48
_STEM_FRAMES = 5
_DILATIONS = (1, 2, 4, 1, 2, 4, 8)
_LSTM_BEFORE_BLOCK = 3
assert sum(_DILATIONS) + _STEM_FRAMES // 2 == LOOKAHEAD_FRAMES

# The parts of the state: the LSTM's two, then the input that the stem and each block still need.
_PART_SIZES = [_WIDTH, _WIDTH, (_STEM_FRAMES - 1) * STRIDE, *(2 * each * _WIDTH for each in _DILATIONS)]


def _rectified(convolution: nn.Module, frames: Tensor) -> Tensor:
    image: Tensor = convolution(frames.permute(0, 3, 1, 2)).relu()
    return image.permute(0, 2, 3, 1)


class DetectorNetwork(nn.Module):
    """The stem makes 32 frames a second, and the LSTM remembers the wearer's rhythm and QRS shape."""

    state_size = sum(_PART_SIZES)

    def __init__(self) -> None:
        super().__init__()
        self.stem = Convolution(STRIDE, _WIDTH, _STEM_FRAMES)
        self.blocks = nn.ModuleList(Convolution(_WIDTH, _WIDTH, 3, dilation=each) for each in _DILATIONS)
        self.lstm = nn.LSTM(_WIDTH, _WIDTH, batch_first=True)
        self.head = nn.Linear(_WIDTH, OUTPUTS)

    def forward(self, scaled: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        logits, next_state = self.logits(scaled, state)
        return logits.sigmoid(), next_state

    def logits(self, scaled: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        hidden, cell, past_samples, *past_frames = state.split_with_sizes(_PART_SIZES, dim=1)
        line = torch.cat([past_samples, scaled], dim=1)
        kept = [line[:, -_PART_SIZES[2] :]]
        # Frames are laid out as (batch, 1, time, channels).
        frames = _rectified(self.stem, line.reshape(line.shape[0], 1, -1, STRIDE))
        for number, block in enumerate(self.blocks):
            if number == _LSTM_BEFORE_BLOCK:
                memory = (hidden[None].contiguous(), cell[None].contiguous())
                remembered, (hidden, cell) = self.lstm(frames.squeeze(1), memory)
                frames = frames + remembered[:, None]
            dilation = _DILATIONS[number]
            past = past_frames[number].reshape(-1, 1, 2 * dilation, _WIDTH).to(frames.dtype)
            line = torch.cat([past, frames], dim=2)
            kept.append(line[:, :, -2 * dilation :].flatten(1))
            frames = line[:, :, dilation:-dilation] + _rectified(block, line)
        return self.head(frames.squeeze(1)), torch.cat([hidden.squeeze(0), cell.squeeze(0), *kept], dim=1)

    @staticmethod
    def memory_of(state: Tensor) -> Tensor:
        """The state without its last samples and frames, for a signal that does not follow on from them."""
        return state * (torch.arange(state.shape[1]) < 2 * _WIDTH)
