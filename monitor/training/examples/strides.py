"""What walking and running do to dry and textile electrodes, over a minute or so."""

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d

from monitor.analysis.signals import RATE_HZ
from monitor.training.examples.disturbances import high_pass, low_pass
from monitor.training.examples.rhythms import Wave, log_uniform, smooth_noise

_WALKING_HZ, _RUNNING_HZ = (1.5, 2.2), (2.3, 3.3)


def _rocking(rng: Generator, steps: Wave) -> Wave:
    """Harmonics of the stride, whose shares drift as the garment shifts."""
    wave, fall, lopsided = np.zeros(steps.size), rng.uniform(0.6, 2.2), rng.random() ** 2
    drift, drift_hz = log_uniform(rng, 0.1, 0.8), log_uniform(rng, 0.15, 1.5)
    # Landing and pushing off can rock it alike, which makes two waves for each step.
    doubling = np.exp(rng.uniform(0, 2) * (rng.random() < 0.35) * (0.6 + smooth_noise(rng, steps.size, 0.12)))
    for multiple in np.arange(1, 11) / 2:
        weight = max(1, multiple) ** -fall * (lopsided if multiple % 1 else doubling if multiple == 2 else 1)
        for phase in (0, np.pi / 2):
            share = rng.standard_normal() + drift * smooth_noise(rng, steps.size, drift_hz)
            wave += weight * share * np.sin(2 * np.pi * multiple * steps + phase)
    return wave


def _footfalls(rng: Generator, steps: Wave) -> Wave:
    """A jolt at each step and its rebounds, each of a height that varies."""
    wave, scatter = np.zeros(steps.size), log_uniform(rng, 0.06, 0.5)
    for number in range(rng.integers(1, 4)):
        places = np.flatnonzero(np.diff(np.floor(steps + rng.random())))
        heights = np.exp(scatter * rng.standard_normal(places.size))
        heights[rng.integers(2) :: 2] *= rng.choice([1, rng.uniform(0.6, 1), rng.uniform(0, 1)])
        impulses, width = np.zeros(steps.size), log_uniform(rng, 0.018, 0.07) * RATE_HZ
        impulses[(places + rng.normal(0, 8 * scatter, places.size).astype(int)) % steps.size] = heights
        wave += gaussian_filter1d(impulses, width) * width * (rng.uniform(-0.7, 0.7) if number else 1)
    return high_pass(wave, log_uniform(rng, 0.5, 4))


def _gait(rng: Generator, size: int, cadence_hz: tuple[float, float]) -> Wave:
    """About 1 from peak to peak."""
    wobble = log_uniform(rng, 0.005, 0.05) * smooth_noise(rng, size, 2) + 0.02 * smooth_noise(rng, size, 0.1)
    steps = np.cumsum(rng.uniform(*cadence_hz) * (1 + wobble)) / RATE_HZ
    rocking, footfalls, share = _rocking(rng, steps), _footfalls(rng, steps), rng.beta(0.6, 0.6)
    wave = share * rocking / rocking.std() + (1 - share) * footfalls / footfalls.std()
    rustle = high_pass(low_pass(low_pass(rng.standard_normal(size), log_uniform(rng, 2, 14)), 20), 1)
    wave = wave / wave.std() + log_uniform(rng, 0.05, 0.7) * rustle / rustle.std()
    return np.asarray(wave / (4 * wave.std()) * rng.choice([-1, 1]))


def stride_artefact(rng: Generator, size: int) -> Wave:
    """In QRS heights. It swells from little to several, often as a walk turns into a run."""
    times_s = np.arange(size) / RATE_HZ
    start_s = rng.uniform(0.15, 0.7) * times_s[-1]
    grown = np.clip((times_s - start_s) / log_uniform(rng, 0.7, 15), 0, 1)
    faint, tall = log_uniform(rng, 0.15, 1.3), log_uniform(rng, 0.9, 8)
    swell = np.exp(rng.uniform(0.05, 0.45) * smooth_noise(rng, size, log_uniform(rng, 0.1, 0.8)))
    later = _gait(rng, size, _RUNNING_HZ if rng.random() < 0.8 else _WALKING_HZ)
    earlier = later if rng.random() < 0.55 else _gait(rng, size, _WALKING_HZ)
    turned = np.clip(times_s - start_s, 0, 1)
    return np.asarray((earlier + turned * (later - earlier)) * swell * faint * (tall / faint) ** grown)
