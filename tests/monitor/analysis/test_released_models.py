"""A `model_dir` that was trained with an earlier release keeps working."""

import numpy as np
import pytest

from drivers.errors import ConfigError
from firmware_sim.script import Scene
from firmware_sim.synthetic import SyntheticEcg
from monitor.analysis.recording.summary import summarise
from monitor.analysis.settings import AnalysisSettings
from monitor.training.examples.core_run import segments_in
from tests.support.released_models import released_models
from tests.support.signals import run, steady_ecg, white_noise


@pytest.fixture(scope="module", params=["1.0", "1.1"])
def settings(request, tmp_path_factory):
    return AnalysisSettings(model_dir=released_models(request.param, tmp_path_factory.mktemp("models")))


def test_it_finds_beats_their_kinds_and_an_arrest(settings):
    script = (Scene(ventricular_share=0.2), Scene(40, rhythm="vf"))
    result = run(SyntheticEcg(250, script=script, seed=1).read(55 * 250).samples / 1000, settings=settings)
    assert {beat.kind for beat in result.beats if beat.time_s < 38} >= {"normal", "ventricular"}
    assert result.windows[4].usable and result.windows[4].atrial_fibrillation is False
    assert "ventricular_rhythm" in result.kinds


def test_it_finds_artefacts(settings):
    samples = steady_ecg(120)
    samples[15_000:20_000] += white_noise(20, 2)
    summary = summarise(*segments_in(samples, 250, settings.model_dir), model_dir=settings.model_dir)
    assert summary.is_artefact[12:16].all() and not summary.is_artefact[:10].any()


def test_its_own_weights_are_the_ones_that_run(tmp_path):
    with np.load(released_models("1.1", tmp_path) / "detector.npz") as stored:
        np.savez(
            tmp_path / "blind.npz", **{**stored, "head": stored["head"] - 50 * (np.arange(49) == 48)[:, None]}
        )
    (tmp_path / "blind.npz").replace(tmp_path / "detector.npz")
    assert run(steady_ecg(10), settings=AnalysisSettings(model_dir=tmp_path)).beats == []


@pytest.mark.parametrize(("name", "key"), [("detector", "head"), ("validity", "first")])
def test_weights_of_another_shape_are_refused(tmp_path, name, key):
    with np.load(path := released_models("1.1", tmp_path) / f"{name}.npz") as stored:
        arrays = {**stored, key: stored[key][..., 2:]}
    np.savez(path, **arrays)
    with pytest.raises(ConfigError, match=f"`{key}` must be.*train it again"):
        run(steady_ecg(10), settings=AnalysisSettings(model_dir=tmp_path))
