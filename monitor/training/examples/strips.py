"""An endless, seeded supply of labelled examples for both networks."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from monitor.analysis.beats import detector_network as network
from monitor.analysis.beats.detector_input import FILTER_DELAY_S, prepare
from monitor.analysis.beats.detector_peaks import SAMPLES_PER_FRAME
from monitor.analysis.models.network import Network
from monitor.analysis.signals import RATE_HZ, Samples
from monitor.training.data import corpus, splits
from monitor.training.data.corpus import NOT_VENTRICULAR, PACED, UNKNOWN, VENTRICULAR, Lead
from monitor.training.examples import disturbances
from monitor.training.examples.hearts import MOST_NOISE, Hearts, cut, pick
from monitor.training.examples.library import Library
from monitor.training.examples.model_labels import label_beats
from monitor.training.examples.rhythms import Piece, Wave, log_uniform

# Noise in the QRS band, as RMS over QRS height, at which a stretch is as likely unreadable as not.
_UNREADABLE_RATIO = 0.115
# The share of ordinary rhythms that get noise as strong as a runner's, or stronger.
_HEAVY_SHARE = 0.27
# A tremor that hides the QRS cannot be told from fibrillation, and must not be taught as harmless.
_MOST_TREMOR = 0.26


@dataclass(frozen=True, slots=True)
class Example:
    scaled: Samples
    targets: Samples  # (frames, outputs) of the detector's network; NaN where nothing is known
    usable: float  # for the whole example; NaN where unknown


class Examples:
    def __init__(self, data_dir: Path, part: splits.Part) -> None:
        self._library = Library(data_dir, part)
        self.strip_sets, self.missing = self._library.strip_sets, self._library.missing
        self._strip_groups = [
            [[lead for lead in leads if lead.usable == usable] for usable in (False, True)]
            for leads in self.strip_sets
        ]
        self._hearts = Hearts(self._library)
        self._noise = disturbances.NoiseSource(data_dir, part)

    def label_beats(self, detector: Network) -> None:
        """From here on, draw also from the recordings whose beats this detector is sure of."""
        label_beats(detector, self._library)
        self._hearts.take_labels()

    def no_heart(self, rng: Generator, seconds: int) -> Example:
        size = seconds * RATE_HZ
        if rng.random() < 0.22:
            noise = disturbances.other_signal(rng, size)
        else:
            noise = self._noise.draw(rng, size, rhythmic=False) * disturbances.bursts(rng, size)
        if rng.random() < 0.2:
            noise = noise * log_uniform(rng, 1e-5, 0.1) + disturbances.hum(rng, size)
        return _finish(rng, Piece.without_beats(noise, 0, 0), np.zeros(size), 0.0)

    def mixed(self, rng: Generator, seconds: int, arrest_share: float = 0.0) -> Example:
        """A rhythm under noise of known strength, or noise alone."""
        size = seconds * RATE_HZ
        if rng.random() < 0.06:
            return self.no_heart(rng, seconds)
        piece, floor, most = self._hearts.draw(rng, size, arrest_share)
        noise = np.zeros(size)
        if most == MOST_NOISE and rng.random() < _HEAVY_SHARE:
            ratio = log_uniform(rng, 0.12, 0.6)
            noise = self._noise.draw(rng, size, tremor=ratio < _MOST_TREMOR) * ratio
        elif rng.random() < 0.7:
            ratio = most * (log_uniform(rng, 0.06, 1) if rng.random() < 0.93 else log_uniform(rng, 1, 5))
            noise = (
                self._noise.draw(rng, size, tremor=ratio < _MOST_TREMOR)
                * disturbances.bursts(rng, size)
                * ratio
            )
        if most == MOST_NOISE and rng.random() < 0.1:
            noise += disturbances.crackle(rng, size)
        if rng.random() < 0.12:
            piece.samples += disturbances.hum(rng, size) * log_uniform(rng, 0.02, 3 * most + 0.1)
        if rng.random() < 0.2:
            wander = disturbances.low_pass(disturbances.low_pass(self._noise.real(rng, "bw", size), 1), 1)
            piece.samples += wander / (np.ptp(wander) + 1e-9) * log_uniform(rng, 0.4, 3 + 20 * most)
        return _finish(rng, piece, noise, floor)

    def arrest(self, rng: Generator, seconds: int) -> Example:
        """A ventricular rhythm, which a stray wave or some noise does not make any less of one."""
        size = seconds * RATE_HZ
        piece = self._hearts.arrest(rng, size)
        noise = self._noise.draw(rng, size) * disturbances.bursts(rng, size) * log_uniform(rng, 0.003, 0.09)
        for _ in range(rng.choice([0, 0, 1, 2])):
            noise += disturbances.jolt(rng, size) * log_uniform(rng, 0.5, 2)
        return _finish(rng, piece, noise, rng.choice([0, log_uniform(rng, 0.25, 2.5)]))

    def buried(self, rng: Generator, seconds: int) -> Example:
        """An ordinary rhythm that hardly shows through movement."""
        size = seconds * RATE_HZ
        noise = disturbances.movement(rng, size) * log_uniform(rng, 0.2, 1.2)
        return _finish(rng, self._hearts.ordinary(rng, size), noise, 0.0)

    def any_strip(self, rng: Generator, seconds: int, usable_share: float = 0.5) -> Example:
        """From either set."""
        unusable, usable = self._strip_groups[rng.integers(len(self._strip_groups))]
        return self.strip(rng, seconds, pick(rng, usable if rng.random() < usable_share else unusable))

    def strip(self, rng: Generator, seconds: int, lead: Lead) -> Example:
        """Part of a strip that people labelled usable or not, changed only in ways that keep the label."""
        size = seconds * RATE_HZ
        piece = cut(rng, lead, size)
        samples = piece.samples * rng.choice([-1, 1])
        if rng.random() < 0.3:
            samples = disturbances.through_a_device(rng, samples)
        flags = (
            lead.flags[np.arange(size) * lead.flags.size // size]
            if lead.flags.mean() > 1
            else np.zeros(size, np.uint8)
        )
        scaled = prepare(samples.astype(np.float32), flags, 0.0)[1]
        targets = np.full((size // SAMPLES_PER_FRAME, network.OUTPUTS), np.nan, np.float32)
        targets[:, network.VENTRICULAR_RHYTHM] = 0
        return Example(scaled, targets, float(bool(lead.usable)))


def _finish(rng: Generator, piece: Piece, noise: Wave, floor: float) -> Example:
    samples = disturbances.through_a_device(rng, piece.samples + noise)
    clipped = np.zeros(samples.size, bool)
    if rng.random() < 0.12:
        samples = disturbances.high_pass(samples, 0.4)
        limited = np.clip(samples, -rng.uniform(0.4, 2), rng.uniform(0.4, 2))
        samples, clipped = limited, limited != samples
    samples = (samples - samples[0]) * rng.choice([-1, 1])
    scaled = prepare(samples.astype(np.float32), np.zeros(samples.size, np.uint8), floor)[1]

    centres = np.arange(SAMPLES_PER_FRAME // 2, samples.size, SAMPLES_PER_FRAME)
    power = uniform_filter1d(disturbances.qrs_band(noise) ** 2, 3 * RATE_HZ // 2)[centres]
    clear = 1 / (1 + (np.maximum(power, 0) / _UNREADABLE_RATIO**2) ** 2.5)
    clear *= uniform_filter1d(clipped.astype(float), RATE_HZ)[centres] < 0.35
    readable = _known(piece.readable[centres])
    ventricular = _known(piece.ventricular[centres])

    targets = np.full((centres.size, network.OUTPUTS), np.nan, np.float32)
    targets[:, network.READABLE] = np.where(clear < 0.2, clear, readable * clear)
    # Noise on a ventricular rhythm is never a reason to call it unreadable.
    targets[ventricular == 1, network.READABLE] = 1
    targets[:, network.VENTRICULAR_RHYTHM] = ventricular
    targets[:, network.BEAT] = 0
    if piece.beats.size:
        distance = np.abs(centres[:, None] - (piece.beats + FILTER_DELAY_S * RATE_HZ)) / SAMPLES_PER_FRAME
        nearest, kind = distance.min(axis=1), piece.beat_kinds[distance.argmin(axis=1)]
        told = (nearest < 1.5) & (kind != UNKNOWN)
        targets[:, network.BEAT] = np.clip(2.2 - nearest, 0, 1)
        targets[:, network.VENTRICULAR_BEAT] = np.where(told, kind == VENTRICULAR, np.nan)
        targets[:, network.PACED_BEAT] = np.where(told & (kind != NOT_VENTRICULAR), kind == PACED, np.nan)
    targets[~piece.beats_known[centres], network.BEAT] = np.nan

    share = float(np.mean(targets[:, network.READABLE]))
    return Example(scaled, targets, float(np.clip((share - 0.35) / 0.4, 0, 1)))


def _known(labels: corpus.Labels) -> NDArray[np.float64]:
    return np.where(labels == UNKNOWN, np.nan, labels)
