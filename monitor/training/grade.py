"""Fits the ACF graph's cut and the Bayes grade, on constructed sessions and on marked recordings."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_curve
from sklearn.neural_network import MLPClassifier

from monitor.analysis.models.network import Network, load_network
from monitor.analysis.recording import acf_graph, grade
from monitor.analysis.recording.acf_graph import Floats, Rows
from monitor.training.data import splits
from monitor.training.data.corpus import UNKNOWN
from monitor.training.examples.sessions import Example, session_examples
from monitor.training.networks import export
from monitor.training.networks.layers import Perceptron
from monitor.training.perceptron import fit_perceptron

_HIDDEN = 32


def fit_cut(examples: Sequence[Example]) -> Perceptron:
    inputs, labels = [], []
    for example in examples:
        known = (example.labels != UNKNOWN) & ~acf_graph.is_dead(
            example.columns.acf, example.columns.features
        )
        # Ventricular rhythms are few, and the worst thing to call an artefact.
        repeats = (
            1 if example.person not in sum(splits.VFDB.values(), ()) else 1 + 2 * (example.labels[known] == 0)
        )
        inputs.append(acf_graph.weigh(*example.columns[2:])[1][known].repeat(repeats, axis=0))
        labels.append(example.labels[known].repeat(repeats) == 1)
    evidence = np.concatenate(inputs)
    network = MLPClassifier((_HIDDEN,), alpha=0.05, learning_rate_init=0.002, max_iter=120, random_state=0)
    return fit_perceptron(network, evidence, np.concatenate(labels), evidence.std(axis=0))


def fit_limits(features: Rows, spoiled: NDArray[np.bool_]) -> Rows:
    """The F2 and F3 that best tell spoiled segments from clean ones."""
    curves = (roc_curve(spoiled, column) for column in features[:, 1:].T)
    return np.array([limits[np.argmax(hits - false)] for false, hits, limits in curves], np.float32)


def fit_steepness(found_shares: Floats, true_shares: Floats) -> Rows:
    """No intercept, so that the grade changes exactly where the listed artefacts pass the line."""
    curve = LogisticRegression(fit_intercept=False, C=100)
    curve.fit(grade.past_the_line(found_shares)[:, None], true_shares > grade.NOISY_SHARE)
    return np.asarray(curve.coef_[0], np.float32)


def fit_grade(examples: Sequence[Example], cut: Network) -> grade.GradeModel:
    made = [example for example in examples if not example.is_marked]
    features = np.concatenate([example.columns.features for example in made])
    labels = np.concatenate([example.labels for example in made])
    usable = (labels != UNKNOWN) & (features[:, 0] == 0)
    true_shares = np.array([example.share for example in examples], np.float64)
    found_shares = np.array([acf_graph.apply_cut(cut, *each.columns[2:])[1].mean() for each in examples])
    known = np.isfinite(true_shares)
    return grade.GradeModel(
        fit_limits(features[usable], labels[usable] == 1),
        fit_steepness(found_shares[known], true_shares[known]),
    )


def save_fitted(examples: Sequence[Example], out_dir: Path) -> None:
    export.save(fit_cut(examples), acf_graph.ARTEFACT_CUT, out_dir)
    cut = load_network(acf_graph.ARTEFACT_CUT, out_dir)
    np.savez_compressed(out_dir / grade.MODEL_FILE, **asdict(fit_grade(examples, cut)))


def train(data_dir: Path, out_dir: Path) -> None:
    """The segments are judged by the detector in `out_dir`, or else by the shipped one."""
    save_fitted(list(session_examples(data_dir, out_dir, np.random.default_rng(0))), out_dir)
