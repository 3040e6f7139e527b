"""Fits the kernel PCA and the MLPs of beat kinds and validity and, from the same beats, of fibrillation."""

import logging
from pathlib import Path

import numpy as np
import torch
from scipy import special
from sklearn.decomposition import KernelPCA
from sklearn.metrics.pairwise import rbf_kernel

from monitor.analysis.beats.validity import VALIDITY
from monitor.analysis.rhythm.fibrillation import FIBRILLATION
from monitor.analysis.signals import Samples
from monitor.model.events import BEAT_KINDS
from monitor.training import fibrillation
from monitor.training.data.corpus import UNKNOWN
from monitor.training.data.holter import SINUS, SUPRAVENTRICULAR, VENTRICULAR
from monitor.training.examples.beats import Beats, gather
from monitor.training.examples.takes import Recorder
from monitor.training.left_out import Recipe, fit_left_out
from monitor.training.networks import export
from monitor.training.networks.beats import KERNEL_GAMMA, KernelComponents, ValidityNetwork

_log = logging.getLogger(__name__)

LANDMARKS = 128
COMPONENTS = 20
_RECIPE = Recipe((64, 32), classes=len(BEAT_KINDS), steps=2500, blur=0.1, decay=0.05)
# In the order of `BEAT_KINDS`. Fusion and escape beats are neither one thing nor the other.
_SYMBOLS = (SINUS, SUPRAVENTRICULAR, VENTRICULAR, ("/",), ("",))
_SINUS_KEPT = 0.989  # of the sinus beats of people whom a network has not seen
_ALIKE_WEIGHT = 0.8  # of MIT-BIH's sinus beats, which are many and alike


def fit_components(landmarks: Samples) -> KernelComponents:
    """Kernel PCA as one layer on the kernel's values, with the centring folded in."""
    pca = KernelPCA(COMPONENTS, kernel="rbf", gamma=KERNEL_GAMMA, eigen_solver="dense").fit(landmarks)
    axes = pca.eigenvectors_ / np.sqrt(pca.eigenvalues_)
    axes -= axes.mean(axis=0)
    bias = -rbf_kernel(landmarks, gamma=KERNEL_GAMMA).mean(axis=0) @ axes
    components = KernelComponents(torch.tensor(landmarks, dtype=torch.float32), COMPONENTS)
    components.projection.load_state_dict({"weight": torch.tensor(axes.T), "bias": torch.tensor(bias)})
    return components


def fit(beats: Beats, rng: np.random.Generator) -> ValidityNetwork:
    kinds = np.select(
        [np.isin(beats.symbols, symbols) for symbols in _SYMBOLS], range(len(_SYMBOLS)), UNKNOWN
    )
    alike = (kinds == 0) & np.isin(beats.sources, ("first lead", "second lead", "altered"))
    weights = np.where(alike, _ALIKE_WEIGHT, kinds != UNKNOWN)
    landmarks = beats.outlines[rng.choice(kinds.size, LANDMARKS, replace=False, p=weights / weights.sum())]
    components = fit_components(landmarks)
    inputs = np.hstack([beats.features, components(torch.from_numpy(beats.outlines)).detach().numpy()])
    spread = inputs.std(axis=0) + 0.05
    # One scale for all components, so that the minor ones, which mostly tell people apart, stay minor.
    spread[-COMPONENTS:] = 2 * spread[-COMPONENTS:].max()
    ensemble, odds = fit_left_out(_RECIPE, inputs, spread, kinds, weights, beats.people)

    real = beats.sources == "first lead"
    for number, kind in enumerate(BEAT_KINDS):
        if (rows := real & (kinds == number)).any():
            right = 100 * np.mean(odds[rows].argmax(axis=1) == number)
            _log.info("%s beats: %.1f %% right in people left out", kind, right)
    normal = special.softmax(odds[real & (kinds == 0) & (beats.fibrillation == 0)], axis=1)[:, 0]
    return ValidityNetwork(components, ensemble, float(np.quantile(normal, 1 - _SINUS_KEPT)))


def train(data_dir: Path, out_dir: Path) -> None:
    """The beats are found by the detector in `out_dir`, or else by the shipped one."""
    rng = np.random.default_rng(0)
    beats, stretches = gather(Recorder(data_dir, out_dir, rng).takes(), rng)
    export.save(fit(beats, rng), VALIDITY, out_dir)
    export.save(fibrillation.fit(stretches), FIBRILLATION, out_dir)
