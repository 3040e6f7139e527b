"""Trains the context model, on what the detector and the arrest network make of whole scenes."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from monitor.analysis.rhythm.context import CONTEXT, Context
from monitor.analysis.signals import RATE_HZ, Samples
from monitor.training.data.splits import Part
from monitor.training.examples.core_run import seconds_in
from monitor.training.examples.scenes import Scene, Scenes
from monitor.training.loop import known_loss, optimise
from monitor.training.networks import export
from monitor.training.networks.context import ContextNetwork

STEPS = 3000
# The validation people count for more than their number, as neither network has learned from them.
_CONSTRUCTED_SCENES: dict[Part, int] = {"train": 5000, "validation": 2500}
_BATCH = 256
_SUSTAINED_S = 4
# A long recording counts as no more than this many seconds of each label, so that no person dominates.
_MOST_SECONDS = 150
_ARREST_WEIGHT = 3.0  # a missed arrest is the worse mistake
# So many arrests have the two networks' log odds lowered, at most to about the lowest seen on new people.
_UNSURE_SHARE, _UNSURE_ODDS = 0.3, (-1.2, -4.5)
# In standard deviations. Real strides differ from the drawn ones in every feature, so none is read finely.
_JITTER = 0.25


class Cases(NamedTuple):
    """The model's inputs, a row for each question that it would be asked."""

    seconds: Samples
    waves: Samples
    labels: Samples  # sustained and genuine; NaN where unknown
    weights: Samples


def _labels(scene: Scene, now_s: int) -> tuple[float, float]:
    last = slice(max(0, now_s - _SUSTAINED_S) * RATE_HZ, now_s * RATE_HZ)
    rhythm, beats = scene.ventricular[last], scene.ectopic[last]
    share, share_without = (rhythm == 1).mean(), (rhythm == 0).mean()
    is_short = share_without > 0.5 or (share_without > 0.25 and share + share_without > 0.8)
    sustained = 1.0 if share > 0.9 else 0.0 if is_short else np.nan
    if (beats == 1).sum() >= 2:
        return sustained, 1.0
    return sustained, np.nan if beats.any() else 0.0


def cases_in(scenes: Iterable[Scene], model_dir: Path | None) -> Cases:
    parts = []
    for scene in scenes:
        questions = list(Context(model_dir).questions(seconds_in(scene.samples, RATE_HZ, model_dir)))
        if not questions:
            continue
        labels = np.array([_labels(scene, each.number + 1) for each in questions], np.float32)
        is_sustained = labels[:, 0] == 1
        alike = np.where(is_sustained, is_sustained.sum(), (~is_sustained).sum())
        weights = np.minimum(1, _MOST_SECONDS / alike).astype(np.float32)
        inputs = np.array([each.seconds for each in questions]), np.array([each.wave for each in questions])
        parts.append(Cases(*inputs, labels, weights))
    return Cases(*map(np.concatenate, zip(*parts, strict=True)))


def _as_on_new_people(seconds: Tensor, is_arrest: Tensor) -> Tensor:
    """The two networks were trained on most of these arrests, and are less sure of others."""
    odds, chosen = seconds[:, :, :2], is_arrest & (torch.rand(len(seconds)) < _UNSURE_SHARE)
    lost_share = torch.rand(len(seconds), 1, 2) * chosen[:, None, None]
    # Seconds before the session's start stay zeros.
    lowered = odds - lost_share * (odds - torch.tensor(_UNSURE_ODDS)).relu() * (odds != 0)
    return torch.cat([lowered, seconds[:, :, 2:]], dim=2)


def fit(cases: Cases, steps: int) -> ContextNetwork:
    torch.manual_seed(6)
    rng = np.random.default_rng(6)
    seconds, waves, labels = map(torch.from_numpy, cases[:3])
    network = ContextNetwork(seconds, waves)
    weights = cases.weights * np.where(cases.labels[:, 0] == 1, _ARREST_WEIGHT, 1.0)
    batches = iter(rng.choice(len(labels), (steps, _BATCH), p=weights / weights.sum()))

    def batch_loss() -> Tensor:
        rows = next(batches)
        shown = _as_on_new_people(seconds[rows], labels[rows, 0] == 1)
        jitter = _JITTER * network.scale_seconds.spread * torch.randn(_BATCH, 1, seconds.shape[2])
        wave_jitter = _JITTER * network.scale_wave.spread * torch.randn(_BATCH, waves.shape[1])
        logits = network.logits(shown + jitter, waves[rows] + wave_jitter)
        return known_loss(logits, labels[rows].expand_as(logits))

    for _ in optimise(network, batch_loss, steps, 6e-3, "Context model"):
        pass
    return network


def _scenes(data_dir: Path, steps: int) -> Iterator[Scene]:
    rng = np.random.default_rng(6)
    for part, count in _CONSTRUCTED_SCENES.items():
        scenes = Scenes(data_dir, part)
        yield from scenes.recorded()
        yield from (scenes.constructed(rng) for _ in range(count * steps // STEPS))


def train(data_dir: Path, out_dir: Path, steps: int = STEPS) -> None:
    """With the detector and the arrest network in `out_dir`, or else the shipped ones."""
    export.save(fit(cases_in(_scenes(data_dir, steps), out_dir), steps), CONTEXT, out_dir)
