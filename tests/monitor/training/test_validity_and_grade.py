"""Training at a small scale: what it writes must load, and give at run time what it gave when fitted."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
import torch
from sklearn.decomposition import KernelPCA

from monitor.analysis.recording.grade import GradeModel
from monitor.analysis.recording.summary import summarise
from monitor.analysis.settings import AnalysisSettings
from monitor.training import fibrillation, grade, validity
from monitor.training.data import holter, splits
from monitor.training.examples import sessions as session_examples
from monitor.training.examples import takes
from monitor.training.examples.core_run import segments_in
from monitor.training.examples.spoiled_sessions import Spoiler, calm_stretches
from monitor.training.networks.beats import KERNEL_GAMMA
from tests.support.signals import run


def test_no_test_person_is_learned_from():
    assert len(holter.DS2) == 22
    assert not {*splits.MITDB["test"], "201"} & set(holter.LEARNING_RECORDS)


def test_an_annotated_beat_is_matched_once_and_within_150_ms():
    found = holter.symbols_at(
        np.array([0.9, 1.02, 2.2, 3.0]), np.array([1.0, 2.0, 3.1]), np.array(list("NAV"))
    )
    assert found.tolist() == ["", "N", "", "V"]


def test_the_projection_is_scikit_learns_kernel_pca():
    landmarks, beats = np.random.default_rng(0).normal(0, 0.2, (2, 60, 30))
    expected = KernelPCA(validity.COMPONENTS, kernel="rbf", gamma=KERNEL_GAMMA, eigen_solver="dense").fit(
        landmarks
    )
    ours = validity.fit_components(landmarks)(torch.tensor(beats, dtype=torch.float32)).detach().numpy()
    assert ours == pytest.approx(expected.transform(beats), abs=1e-5)


def test_the_fitted_grade_is_a_calibrated_probability():
    rng = np.random.default_rng(0)
    true_shares = rng.uniform(0, 0.5, 4000)
    found_shares = np.clip(true_shares + rng.normal(0, 0.05, 4000), 0, 1)
    model = GradeModel(np.zeros(2), grade.fit_steepness(found_shares, true_shares))
    p_noisy = np.array([model.grade(share, np.zeros(3)).p_noisy for share in found_shares])
    for low, high in ((0, 0.1), (0.1, 0.5), (0.5, 0.9), (0.9, 1)):
        within = (low <= p_noisy) & (p_noisy < high)
        assert (true_shares[within] > 0.2).mean() == pytest.approx(p_noisy[within].mean(), abs=0.06)


def test_rhythm_models_from_a_few_people_sort_anothers_beats(data, tmp_path, monkeypatch):
    monkeypatch.setattr(takes, "LEARNING_RECORDS", ("106",))
    monkeypatch.setattr(takes, "_PARTS", ("validation",))
    monkeypatch.setattr(takes, "_CONSTRUCTED", 30)
    monkeypatch.setitem(splits.VFDB, "train", ("420",))
    for module, reader in ((takes.corpus, "cinc2017_strips"), (takes.everyday, "ludb_records")):
        few = getattr(module, reader)(data, "validation")[:20]
        monkeypatch.setattr(module, reader, lambda *_, few=few: few)
    name, strip = takes.everyday.afpdb_strips(data, "validation").popitem()
    monkeypatch.setattr(takes.everyday, "afpdb_strips", lambda *_: {name: strip})
    bedside = takes.everyday.mimic_strips(data, "validation")
    brief = [(replace(each, samples=each.samples[:, :22_500]), label) for each, label in bedside]
    monkeypatch.setattr(takes.everyday, "mimic_strips", lambda *_: brief)
    for module in (validity, fibrillation):
        monkeypatch.setattr(module, "_RECIPE", replace(module._RECIPE, steps=150))
    validity.train(data, tmp_path)

    person = holter.read_holter(data, "119")
    result = run(person.leads_mv[0, :108_000], 360, settings=AnalysisSettings(model_dir=tmp_path))
    beats = result.beats
    symbols = holter.symbols_at(np.array([beat.time_s for beat in beats]), person.beat_s, person.symbols)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fibrillation.onnx", "validity.onnx"]
    assert result.windows[-1].atrial_fibrillation is False
    assert np.mean([beat.valid for beat in beats] == (symbols == "N")) > 0.85


def test_session_models_from_four_people_find_anothers_artefacts(data, tmp_path, monkeypatch):
    monkeypatch.setattr(session_examples, "LEARNING_RECORDS", ("122", "119"))
    monkeypatch.setattr(session_examples, "_FOR_EACH_PERSON", 8)
    unmarked = session_examples._unmarked
    monkeypatch.setattr(session_examples, "_unmarked", lambda directory: islice(unmarked(directory), 1))
    monkeypatch.setitem(splits.VFDB, "train", ("420",))
    monkeypatch.setitem(splits.VFDB, "validation", ())
    grade.train(data, tmp_path)

    [(_, calm)] = calm_stretches(data, ["100"])
    made = Spoiler(data, "test").spoil(calm[:108_000], 0.4, -12, np.random.default_rng(0))
    summary = summarise(*segments_in(made.samples_mv, 360), model_dir=tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["artefacts.onnx", "grade.npz"]
    assert np.mean(summary.is_artefact == made.spoiled) > 0.9
    assert summary.grade.label == "noisy"
