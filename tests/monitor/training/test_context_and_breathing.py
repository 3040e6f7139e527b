"""The context model and the breathing network learn, and run as they were trained."""

import numpy as np
import pytest
import torch

from monitor.analysis.breathing.rate import BREATHING
from monitor.analysis.rhythm.context import CONTEXT
from monitor.analysis.signals import RATE_HZ
from monitor.training import context
from monitor.training.examples.rhythms import fibrillation
from monitor.training.examples.scenes import Scene
from monitor.training.examples.strides import stride_artefact
from monitor.training.networks import export
from monitor.training.networks.breathing import BreathingNetwork
from tests.support.drawn_ecg import sinus_ecg

SECONDS = 40


def scenes(rng):
    size = SECONDS * RATE_HZ
    for _ in range(6):
        runner = sinus_ecg(SECONDS, RATE_HZ, 0.45) + stride_artefact(rng, size)
        for samples, label in ((runner, 0), (fibrillation(rng, size).samples, 1)):
            labels = np.full(size, label, np.int8)
            yield Scene(samples[None], labels, labels)


def test_the_context_model_learns_its_scenes_and_runs_without_torch():
    cases = context.cases_in(scenes(np.random.default_rng(0)), None)
    assert set(cases.labels[:, 0]) == {0, 1}
    network = context.fit(cases, steps=60)
    sustained, _ = export.runnable(network, CONTEXT).run(cases.seconds, cases.waves)
    expected, _ = network(torch.from_numpy(cases.seconds), torch.from_numpy(cases.waves))
    assert sustained == pytest.approx(expected.detach().numpy(), abs=1e-4)
    assert np.mean((sustained > 0.5) == cases.labels[:, 0]) > 0.95


def test_the_breathing_network_gives_what_torch_gives():
    torch.manual_seed(0)
    network, spectra = BreathingNetwork(), torch.rand(5, *BREATHING.inputs["spectra"])
    found = export.runnable(network, BREATHING).run(spectra.numpy())
    assert np.array(found) == pytest.approx(torch.stack(network(spectra)).detach().numpy(), abs=1e-3)
