"""Labelled stretches long enough to have a context: recorded ones, runners, and collapses in mid-run."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from monitor.analysis.signals import GAP, RATE_HZ
from monitor.training.data import splits
from monitor.training.data.corpus import UNKNOWN, VENTRICULAR, Labels, Lead
from monitor.training.examples import disturbances
from monitor.training.examples.hearts import Hearts, cut, pick
from monitor.training.examples.library import Library
from monitor.training.examples.rhythms import Piece, Wave, log_uniform, smooth_noise
from monitor.training.examples.strides import stride_artefact

_RUN_SAMPLES = 60 * RATE_HZ
_ARREST_SAMPLES = 16 * RATE_HZ  # the longest that every recorded arrest can fill


class Scene(NamedTuple):
    samples: NDArray[np.float64]  # (channels, count), at the analysis rate
    ventricular: Labels  # of a rhythm, for each sample
    ectopic: Labels  # 1 at each ventricular beat, and unknown where there may be one


def _ectopic(source: Piece | Lead) -> Labels:
    labels = np.where(source.beats_known, 0, UNKNOWN).astype(np.int8)
    places = source.beats.astype(int).clip(0, labels.size - 1)
    labels[places[source.beat_kinds == UNKNOWN]] = UNKNOWN
    labels[places[source.beat_kinds == VENTRICULAR]] = 1
    return np.where((source.ventricular == 0) | (labels == 1), labels, source.ventricular)


def _scene(piece: Piece, noise: Wave | float = 0.0) -> Scene:
    return Scene((piece.samples + noise)[None], piece.ventricular, _ectopic(piece))


def _recorded(leads: Sequence[Lead]) -> Scene:
    samples = np.array([np.where(each.flags & GAP, np.nan, each.samples) for each in leads], np.float64)
    return Scene(samples, leads[0].ventricular, _ectopic(leads[0]))


def _joined(first: Scene, second: Scene, at: int) -> Scene:
    later = second.samples - second.samples[:, :1] + first.samples[:, at - 1 : at]
    return Scene(
        np.hstack([first.samples[:, :at], later]),
        np.r_[first.ventricular[:at], second.ventricular],
        np.r_[first.ectopic[:at], second.ectopic],
    )


def _height(samples: Wave) -> float:
    """The usual range of two seconds."""
    level = disturbances.high_pass(samples, 0.7)
    return float(np.median(np.ptp(level[: level.size // 512 * 512].reshape(-1, 512), axis=1))) + 1e-9


def _through_a_device(rng: Generator, scene: Scene) -> Scene:
    """Its filters, its rails, its mains, and now and then a patch that keeps rebooting."""
    samples = np.array([disturbances.through_a_device(rng, each) for each in scene.samples])
    size, height = samples.shape[1], _height(samples[0])
    if rng.random() < 0.3:
        samples = np.array([disturbances.high_pass(each, rng.uniform(0.5, 2)) for each in samples])
        rail = np.abs(samples).max() * rng.uniform(0.45, 1)
        samples = samples.clip(-rail, rail)
    if rng.random() < 0.15:
        samples += disturbances.hum(rng, size) * height * log_uniform(rng, 0.02, 1)
    if rng.random() < 0.3:
        samples += smooth_noise(rng, size, rng.uniform(0.3, 1.5)) * height * log_uniform(rng, 0.05, 1)
    if rng.random() < 0.12:
        every = round(rng.uniform(2.5, 8) * RATE_HZ)
        samples[:, (np.arange(size) + rng.integers(every)) % every < rng.uniform(0.1, 0.3) * RATE_HZ] = np.nan
    return scene._replace(samples=samples * rng.choice([-1, 1]))


def _swelling_hum(rng: Generator, size: int) -> Wave:
    swell = rng.uniform(0, 0.4) * smooth_noise(rng, size, log_uniform(rng, 0.3, 8))
    return disturbances.hum(rng, size) * np.exp(swell)


def _loud_mains(rng: Generator, size: int) -> Wave:
    """On an open lead. The ripple that the filters leave of it can look like fibrillation."""
    ripple = disturbances.high_pass(smooth_noise(rng, size, rng.uniform(6, 14)), 1.5)
    ripple = disturbances.low_pass(ripple, 8) * disturbances.bursts(rng, size)
    return _swelling_hum(rng, size) + ripple * log_uniform(rng, 0.01, 0.12)


class Scenes:
    def __init__(self, data_dir: Path, part: splits.Part) -> None:
        self._library = Library(data_dir, part)
        self._hearts = Hearts(self._library)
        self._noise = disturbances.NoiseSource(data_dir, part)

    def recorded(self) -> Iterator[Scene]:
        """Every recording as it is. One with two leads is also given a lead at a time."""
        library = self._library
        for leads in (library.holter, library.arrests, library.intensive_care):
            for _, group in groupby(leads, lambda lead: lead.person):
                together = list(group)
                yield from (_recorded([each]) for each in together)
                if len(together) > 1:
                    yield _recorded(together)
        for leads in (library.collapses, library.ambulatory, *library.strip_sets):
            yield from (_recorded([each]) for each in leads)

    def constructed(self, rng: Generator) -> Scene:
        makers = (self._runner, self._collapse, self._salvos, self._cold_arrest, self._any, self._no_heart)
        make = makers[rng.choice(len(makers), p=[0.25, 0.27, 0.14, 0.13, 0.09, 0.12])]
        scene = make(rng)
        return scene if make == self._no_heart else _through_a_device(rng, scene)

    def _background(self, rng: Generator, size: int, most: float) -> Wave:
        return (
            self._noise.draw(rng, size, rhythmic=False)
            * disturbances.bursts(rng, size)
            * log_uniform(rng, 0.004, most)
        )

    def _exercising(self, rng: Generator) -> Piece:
        if rng.random() < 0.35:
            return cut(rng, pick(rng, self._library.holter), _RUN_SAMPLES, pace=rng.uniform(1, 1.4))
        return self._hearts.exercising(rng, _RUN_SAMPLES)

    def _runner(self, rng: Generator) -> Scene:
        noise = self._background(rng, _RUN_SAMPLES, 0.25)
        kind = rng.random()
        if kind < 0.8:
            noise += stride_artefact(rng, _RUN_SAMPLES)
        elif kind < 0.9:
            swell = disturbances.bursts(rng, _RUN_SAMPLES)
            noise += disturbances.movement(rng, _RUN_SAMPLES) * swell * log_uniform(rng, 0.1, 1.2)
        if rng.random() < 0.9:  # the patch is put on before the run
            noise *= np.interp(np.arange(_RUN_SAMPLES) / RATE_HZ, [6, rng.uniform(7, 14)], [0.1, 1])
        return _scene(self._exercising(rng), noise)

    def _cold_arrest(self, rng: Generator) -> Scene:
        """Slower and noisier than the networks know it, so that they are as unsure as on new people."""
        size = _ARREST_SAMPLES
        piece = self._hearts.arrest(rng, size) if rng.random() < 0.6 else self._hearts.ventricular(rng, size)
        if rng.random() < 0.25 and self._library.collapses:
            piece = cut(rng, pick(rng, self._library.collapses), size, pace=rng.uniform(0.65, 0.9))
        noise = self._background(rng, size, 0.12)
        if rng.random() < 0.35:
            noise += self._noise.draw(rng, size, rhythmic=False) * rng.uniform(0.05, 0.2)
        if rng.random() < 0.15:  # the spasm that a collapse can begin with
            spasm = disturbances.high_pass(self._noise.real(rng, "ma", size), 5)
            noise += spasm / spasm.std() * rng.uniform(0.05, 0.25) * disturbances.bursts(rng, size)
        if rng.random() < 0.2:  # notches, which the networks take for a QRS that marches through
            notches = sum(disturbances.crackle(rng, size).clip(-1, 1) for _ in range(rng.integers(2, 7)))
            noise += notches * rng.uniform(0.15, 0.5)
        for _ in range(rng.choice([0, 0, 1, 3])):
            noise += disturbances.jolt(rng, size) * log_uniform(rng, 0.5, 2)
        return _scene(piece, noise)

    def _collapse(self, rng: Generator) -> Scene:
        """An arrest at rest or in mid-run. The wearer may run on for some seconds."""
        before = (
            self._runner(rng)
            if rng.random() < 0.7
            else _scene(self._exercising(rng), self._background(rng, _RUN_SAMPLES, 0.05))
        )
        if rng.random() < 0.05:  # the patch is being put on someone who has collapsed
            before = self._no_heart(rng)
        at, arrest = int(rng.triangular(8, 58, 58) * RATE_HZ), self._cold_arrest(rng)
        last_height = _height(before.samples[0, at - 6 * RATE_HZ : at])
        height = log_uniform(rng, 0.2, 3) if rng.random() < 0.7 else last_height * log_uniform(rng, 0.3, 1.5)
        samples = arrest.samples * height
        if rng.random() < 0.3:
            running = np.arange(_ARREST_SAMPLES) < rng.uniform(1, 6) * RATE_HZ
            strides = stride_artefact(rng, _ARREST_SAMPLES)
            samples += strides / _height(strides) * running * last_height * rng.uniform(0.2, 0.8)
            arrest.ventricular[running] = arrest.ectopic[running] = UNKNOWN
        return _joined(before, arrest._replace(samples=samples), at)

    def _salvos(self, rng: Generator) -> Scene:
        """True runs, at rest or under a light stride."""
        size = 30 * RATE_HZ
        strides = stride_artefact(rng, size)
        strides *= (rng.random() < 0.4) * log_uniform(rng, 0.05, 0.6) / _height(strides)
        piece = self._hearts.runs(rng, size) if rng.random() < 0.45 else self._hearts.slow_focus(rng, size)
        return _scene(piece, self._background(rng, size, 0.1) + strides)

    def _any(self, rng: Generator) -> Scene:
        piece, _, most_noise = self._hearts.draw(rng, _ARREST_SAMPLES)
        return _scene(piece, self._background(rng, _ARREST_SAMPLES, most_noise))

    def _no_heart(self, rng: Generator) -> Scene:
        make = (self._handling, self._unreadable, disturbances.generated, _loud_mains)[
            rng.choice(4, p=[0.45, 0.2, 0.15, 0.2])
        ]
        return _scene(Piece.without_beats(make(rng, _RUN_SAMPLES), 0, 0))

    def _unreadable(self, rng: Generator, size: int) -> Wave:
        """Strips that people called unusable, one after another."""
        strips = [each for each in self._library.strip_sets[rng.integers(2)] if not each.usable]
        return np.concatenate([cut(rng, pick(rng, strips), size // 6).samples for _ in range(6)])

    def _handling(self, rng: Generator, size: int) -> Wave:
        """A patch that is not on the skin yet, with or without mains hum."""
        wave = self._noise.draw(rng, size, rhythmic=False) * disturbances.bursts(rng, size)
        if rng.random() < 0.6:
            wave = disturbances.low_pass(disturbances.low_pass(wave, rng.uniform(2, 8)), 10)
            wave *= np.exp(smooth_noise(rng, size, 0.2)) / wave.std()
        wave += log_uniform(rng, 0.01, 0.4) * rng.standard_normal(size) * (rng.random() < 0.5)
        return wave + _swelling_hum(rng, size) * log_uniform(rng, 2, 300) * (rng.random() < 0.5)
