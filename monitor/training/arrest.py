"""Trains the arrest network, on the detector's examples with more arrests and more noise in them."""

from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from monitor.analysis.beats import arrest_network as shape
from monitor.analysis.beats.detector_network import FRAME_RATE_HZ, STRIDE, VENTRICULAR_RHYTHM
from monitor.analysis.signals import Samples
from monitor.training.examples.pool import Pool
from monitor.training.examples.strips import Example, Examples
from monitor.training.loop import known_loss, optimise
from monitor.training.networks import export
from monitor.training.networks.arrest import ArrestNetwork

STEPS = 6000
_SECONDS = 9
_BATCH = 128
_SPAN_FRAMES = shape.SPAN_S * FRAME_RATE_HZ


def _example(examples: Examples, rng: Generator) -> Example:
    kind = rng.random()
    if kind < 0.16:
        return examples.arrest(rng, _SECONDS)
    if kind < 0.21:
        return examples.buried(rng, _SECONDS)
    if kind < 0.29:
        return examples.no_heart(rng, _SECONDS)
    if kind < 0.41:
        return examples.any_strip(rng, _SECONDS, usable_share=0.15)
    return examples.mixed(rng, _SECONDS, 0.11)


def _span(example: Example, rng: Generator) -> tuple[Samples, float]:
    """1 if most of it is ventricular, 0 if no more than a short run is, and unknown between."""
    first = int(rng.integers(len(example.targets) - _SPAN_FRAMES + 1))
    frames = example.targets[first : first + _SPAN_FRAMES, VENTRICULAR_RHYTHM]
    label = 1.0 if (frames == 1).mean() > 0.75 else 0.0 if (frames == 0).mean() > 0.6 else np.nan
    return example.scaled[first * STRIDE :][: shape.SPAN_SAMPLES] * np.float32(rng.uniform(0.85, 1.15)), label


def train(examples: Examples, out_dir: Path, steps: int = STEPS) -> None:
    torch.manual_seed(4)
    rng = np.random.default_rng(4)
    network = ArrestNetwork()
    pool = Pool(lambda: _example(examples, rng), rng, first=min(steps, 8000), fresh=10)

    def batch_loss() -> Tensor:
        spans, labels = zip(*(_span(each, rng) for each in pool.batch(_BATCH)), strict=True)
        return known_loss(network.logits(torch.from_numpy(np.stack(spans))), torch.tensor(labels))

    matrices = list(network.convolutions.parameters())[1:]
    for _ in optimise(network, batch_loss, steps, 4e-3, "Arrest network", matrices):
        pass
    export.save(network, shape.ARREST, out_dir)
