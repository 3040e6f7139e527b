"""Trains the BiLSTM on strips that people labelled, and on rhythms under noise of known strength."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from monitor.analysis.beats.detector_network import VENTRICULAR_RHYTHM
from monitor.analysis.quality.bilstm import BILSTM, USABLE, VENTRICULAR
from monitor.training.data.corpus import Lead
from monitor.training.examples.strips import Example, Examples
from monitor.training.loop import known_loss, optimise
from monitor.training.networks import export
from monitor.training.networks.windows import PublishedWindowNetwork, WindowNetwork

Preset = Literal["compact", "published"]


class _Recipe(NamedTuple):
    network: type[nn.Module]
    steps: int
    peak_rate: float
    mixed: int  # examples in a batch
    per_strip_group: int


_RECIPES: dict[Preset, _Recipe] = {
    "compact": _Recipe(WindowNetwork, 6000, 3e-3, 24, 4),
    # Labelled strips alone, as in the paper, so no ventricular rhythm. Its rate of 0.01 learns nothing here.
    "published": _Recipe(PublishedWindowNetwork, 800, 1.5e-3, 0, 6),
}


def _ventricular_label(example: Example) -> float:
    """1 for three seconds or more of it, 0 for none, unknown between."""
    frames = example.targets[:, VENTRICULAR_RHYTHM]
    if np.nansum(frames) >= 96:
        return 1.0
    return 0.0 if (frames == 0).all() else np.nan


def train(
    examples: Examples,
    out_dir: Path,
    steps: int | None = None,
    preset: Preset = "compact",
    own_leads: Sequence[Lead] = (),
) -> None:
    torch.manual_seed(2)
    rng = np.random.default_rng(2)
    recipe = _RECIPES[preset]
    network = recipe.network()
    groups = [
        group
        for leads in [*examples.strip_sets, own_leads]
        for usable in (False, True)
        if (group := [lead for lead in leads if lead.usable == usable])
    ]

    def batch_loss() -> Tensor:
        seconds = 10 if rng.random() < 0.7 else int(rng.integers(5, 10))
        batch = [examples.mixed(rng, seconds) for _ in range(recipe.mixed)]
        for leads in groups:
            batch += [
                examples.strip(rng, seconds, leads[i])
                for i in rng.integers(len(leads), size=recipe.per_strip_group)
            ]
        logits = network(torch.from_numpy(np.stack([each.scaled for each in batch])))
        ventricular = torch.tensor([_ventricular_label(each) for each in batch])
        usable = torch.where(ventricular == 1, 1.0, torch.tensor([each.usable for each in batch]))
        return known_loss(logits[:, USABLE], usable) + 0.5 * known_loss(logits[:, VENTRICULAR], ventricular)

    for _ in optimise(network, batch_loss, steps or recipe.steps, recipe.peak_rate, "BiLSTM"):
        pass
    export.save(network, BILSTM, out_dir)
