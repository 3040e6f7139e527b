"""Trains the beat detector's network.

Few of the public recordings have beat annotations. So the network, part-way trained on those, labels
the beats of the other recordings where it is sure of them, and goes on to learn from over a thousand
more people with noise added.
"""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from drivers.errors import ConfigError
from monitor.analysis.beats import detector_network as shape
from monitor.training.examples.pool import Pool
from monitor.training.examples.strips import Examples
from monitor.training.loop import known_loss, optimise
from monitor.training.networks import export
from monitor.training.networks.detector import DetectorNetwork

STEPS = 20_000
_SECONDS = 10
_MIXED, _STRIPS = 22, 3
_PEAK_RATE = 1e-3
_WEIGHTS = {
    shape.BEAT: 1.0,
    shape.VENTRICULAR_BEAT: 0.14,
    shape.VENTRICULAR_RHYTHM: 0.35,
    shape.READABLE: 0.15,
    shape.PACED_BEAT: 0.04,
}


def fit(network: DetectorNetwork, examples: Examples, steps: int, peak_rate: float, seed: int) -> None:
    rng = np.random.default_rng(seed)
    mixed = Pool(lambda: examples.mixed(rng, _SECONDS), rng, first=min(steps, 3000), fresh=5)
    strips = Pool(lambda: examples.any_strip(rng, _SECONDS), rng, first=min(steps, 300), fresh=1)
    carried = torch.zeros(_MIXED + _STRIPS, network.state_size)

    def batch_loss() -> Tensor:
        nonlocal carried
        batch = mixed.batch(_MIXED) + strips.batch(_STRIPS)
        logits, state = network.logits(torch.from_numpy(np.stack([each.scaled for each in batch])), carried)
        # Half the examples start from where another ended, so that the LSTM learns to run for ever.
        carried = network.memory_of(state.detach().float()) * (torch.rand(len(batch), 1) < 0.5)
        logits = logits[:, shape.LOOKAHEAD_FRAMES :].float()
        targets = torch.from_numpy(np.stack([each.targets for each in batch]))[:, : logits.shape[1]]
        whole = logits[_MIXED:, :, shape.READABLE].sigmoid().mean(dim=1).logit(1e-4)
        loss = 0.02 * known_loss(whole, torch.tensor([each.usable for each in batch[_MIXED:]]))
        for output, weight in _WEIGHTS.items():
            loss = loss + weight * known_loss(logits[..., output], targets[..., output])
        return loss

    matrices = [each for each in network.parameters() if each.ndim == 2 and each is not network.head.weight]
    for _ in optimise(network, batch_loss, steps, peak_rate, "Beat detector", matrices):
        pass


def train(examples: Examples, out_dir: Path, steps: int = STEPS, *, resume: bool = False) -> None:
    """With `resume`, one round from the detector in `out_dir`. Otherwise two from nothing come first."""
    torch.manual_seed(1)
    network = DetectorNetwork()
    if resume:
        try:
            network.load_state_dict(export.saved_weights(shape.DETECTOR, out_dir))
        except RuntimeError as error:
            raise ConfigError(
                "the detector to go on from has another shape: train without --resume"
            ) from error
    else:
        fit(network, examples, steps // 4, 3 * _PEAK_RATE, seed=1)
        examples.label_beats(export.runnable(network, shape.DETECTOR))
        fit(network, examples, steps, 3 * _PEAK_RATE, seed=2)
    examples.label_beats(export.runnable(network, shape.DETECTOR))
    fit(network, examples, steps, _PEAK_RATE, seed=3)
    export.save(network, shape.DETECTOR, out_dir)
