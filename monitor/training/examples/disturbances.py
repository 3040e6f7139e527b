"""Noise to add to training examples, and the ways in which devices colour a signal."""

from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

from monitor.analysis.signals import RATE_HZ
from monitor.training.data import corpus, splits
from monitor.training.examples.rhythms import Wave, log_uniform, smooth_noise


def low_pass(samples: Wave, corner_hz: float) -> Wave:
    pole = np.exp(-2 * np.pi * corner_hz / RATE_HZ)
    smoothed: Wave = lfilter([1 - pole], [1, -pole], samples - samples[0]) + samples[0]
    return smoothed


def high_pass(samples: Wave, corner_hz: float) -> Wave:
    return samples - low_pass(samples, corner_hz)


def qrs_band(samples: Wave) -> Wave:
    """The part of a signal that can be mistaken for, or can hide, a QRS complex."""
    return low_pass(low_pass(high_pass(high_pass(samples, 2.5), 2.5), 30), 30)


def _coloured(rng: Generator, size: int) -> Wave:
    frequencies_hz = np.fft.rfftfreq(size, 1 / RATE_HZ)
    weights = np.maximum(frequencies_hz, log_uniform(rng, 0.3, 4)) ** -rng.choice([0, rng.uniform(-0.3, 1.5)])
    return np.fft.irfft(np.fft.rfft(rng.standard_normal(size)) * weights, size)


def _pops(rng: Generator, size: int) -> Wave:
    """An electrode that slips: steps that decay, or spikes."""
    impulses = np.zeros(size)
    count = int(log_uniform(rng, 1, 60))
    impulses[rng.integers(1, size, count)] = rng.standard_normal(count) * np.exp(
        0.6 * rng.standard_normal(count)
    )
    return low_pass(low_pass(impulses, log_uniform(rng, 0.2, 25)), log_uniform(rng, 3, 60))


def _strides(rng: Generator, size: int) -> Wave:
    """Walking or running: one shape again and again, often another for the other foot."""
    phase = np.cumsum(rng.uniform(1.4, 3.2) * (1 + 0.03 * smooth_noise(rng, size, 2))) * 2 * np.pi / RATE_HZ
    wave, fall = np.zeros(size), rng.uniform(0.7, 2)
    for multiple in (0.5, 1, 1.5, 2, 3, 4, 5, 6):
        weight = rng.standard_normal() * max(1, multiple) ** -fall * (1 if multiple % 1 == 0 else 0.4)
        wave += weight * np.sin(multiple * phase + rng.uniform(0, 6.3))
    return wave * np.exp(rng.uniform(0.1, 0.5) * smooth_noise(rng, size, 3))


def _tremor(rng: Generator, size: int) -> Wave:
    """Shivering, or brushing teeth. Only the QRS complexes that ride on it tell it from fibrillation."""
    rate_hz = log_uniform(rng, 2.5, 13) * (1 + rng.uniform(0.04, 0.2) * smooth_noise(rng, size, 3))
    return np.sin(2 * np.pi * np.cumsum(rate_hz) / RATE_HZ) * np.exp(0.3 * smooth_noise(rng, size, 2))


def _sway(rng: Generator, size: int) -> Wave:
    """A body that moves, on a smooth front end: broad waves with no rate of their own."""
    frequencies_hz = np.fft.rfftfreq(size, 1 / RATE_HZ)
    weights = np.maximum(frequencies_hz, rng.uniform(0.3, 1.5)) ** -rng.uniform(0.3, 1.3)
    weights /= np.sqrt(1 + (frequencies_hz / log_uniform(rng, 2, 14)) ** rng.uniform(2, 6))
    return np.fft.irfft(np.fft.rfft(rng.standard_normal(size)) * weights, size)


def movement(rng: Generator, size: int) -> Wave:
    """Someone who runs, on electrodes that rock: smooth waves on a swinging line. RMS 1 in the QRS band."""
    steps, sway = (low_pass(each(rng, size), rng.uniform(3, 12)) for each in (_strides, _sway))
    wave = rng.random() * steps / qrs_band(steps).std() + sway / qrs_band(sway).std()
    wave += log_uniform(rng, 2, 9) * low_pass(smooth_noise(rng, size, rng.uniform(1.5, 4)), 3)
    return np.asarray(wave / qrs_band(wave).std())


def crackle(rng: Generator, size: int) -> Wave:
    """A dry or textile electrode: one-sided spikes, alone or in clusters, most of them taller than 1."""
    impulses, count = np.zeros(size), int(log_uniform(rng, 1, 8))
    places = rng.integers(1, size, count)
    places = np.r_[places, rng.choice(places, 2 * count)[: rng.integers(2 * count)]]
    places[count:] += rng.integers(8, 120, places.size - count)
    impulses[places % size] = np.exp(rng.normal(0, 0.6, places.size))
    wave = low_pass(low_pass(impulses, rng.uniform(4, 25)), rng.uniform(15, 70))
    return np.asarray(wave / np.ptp(wave) * log_uniform(rng, 1, 10) * rng.choice([-1, 1]))


def jolt(rng: Generator, size: int) -> Wave:
    """A rescuer's touch: one spike or broad wave, 1 high."""
    impulse = np.zeros(size)
    impulse[rng.integers(1, size - RATE_HZ)] = 1
    corner_hz = log_uniform(rng, 1, 14)
    wave = low_pass(low_pass(impulse, corner_hz), corner_hz * rng.uniform(1, 3))
    return np.asarray(wave / wave.max() * rng.choice([-1, 1]))


def other_signal(rng: Generator, size: int) -> Wave:
    """What is no ECG and repeats all the same: breathing, air flow, a trigger's pulses."""
    rate_hz = log_uniform(rng, 0.15, 1.1) * (1 + rng.uniform(0, 0.1) * smooth_noise(rng, size, 0.5))
    cycle = (np.cumsum(rate_hz) / RATE_HZ + rng.random()) % 1
    if rng.random() < 0.3:
        wave = low_pass((cycle < log_uniform(rng, 0.02, 0.5)).astype(float), log_uniform(rng, 5, 80))
    else:
        levels = rng.standard_normal(rng.integers(2, 6))
        wave = np.interp(cycle, np.sort(rng.random(levels.size)), levels, period=1)
        wave = low_pass(low_pass(wave, log_uniform(rng, 1.5, 8)), 8)
    return np.asarray(wave / (np.ptp(wave) + 1e-9) + log_uniform(rng, 1e-4, 0.08) * rng.standard_normal(size))


def generated(rng: Generator, size: int) -> Wave:
    """A signal generator's square wave or ramp, or a sine too fast for flutter."""
    kind, times_s = rng.random(), np.arange(size) / RATE_HZ
    if kind < 0.4:
        return np.sin(2 * np.pi * log_uniform(rng, 7.8, 30) * times_s)
    cycle = log_uniform(rng, 0.5, 10) * times_s % 1
    return cycle if kind < 0.55 else (cycle < rng.choice([0.5, rng.uniform(0.05, 0.5)])).astype(float)


def hum(rng: Generator, size: int) -> Wave:
    """Mains, or one of the aliases that a slow converter makes of it."""
    frequency_hz = rng.choice([50, 60, 50, 60, 40, 100, rng.uniform(25, 70)]) + rng.uniform(-0.3, 0.3)
    wave: Wave = np.sin(2 * np.pi * frequency_hz * np.arange(size) / RATE_HZ + rng.uniform(0, 6.3))
    return wave


class NoiseSource:
    def __init__(self, data_dir: Path, part: splits.Part) -> None:
        self._real = {name: corpus.noise_stretches(data_dir, name, part) for name in ("em", "ma", "bw")}

    def real(self, rng: Generator, name: str, size: int) -> Wave:
        stretch = self._real[name][rng.integers(len(self._real[name]))]
        speed = log_uniform(rng, 0.7, 1.7) if rng.random() < 0.6 else 1.0
        start = int(rng.integers(stretch.size - int(size * speed) - 2))
        part = stretch[start : start + int(size * speed) + 2]
        wave: Wave = np.interp(np.arange(size) * speed, np.arange(part.size), part - part[0])
        return wave[:: -1 if rng.random() < 0.25 else 1] * float(rng.choice([-1, 1]))

    def draw(self, rng: Generator, size: int, rhythmic: bool = True, tremor: bool = True) -> Wave:
        """One to three kinds of noise together, with an RMS of 1 in the QRS band."""
        total = np.zeros(size)
        for number in range(rng.integers(1, 4)):
            kind = rng.random()
            if kind < 0.62:
                wave = self.real(rng, "em" if kind < 0.43 else "ma" if kind < 0.58 else "bw", size)
            elif kind < 0.78:
                wave = _coloured(rng, size) if kind < 0.72 else _sway(rng, size)
            elif kind < 0.85 or not rhythmic:
                wave = _pops(rng, size)
            else:
                wave = _strides(rng, size) if kind < 0.95 or not tremor else _tremor(rng, size)
            total += wave / (qrs_band(wave).std() + 1e-9) * (rng.uniform(0.2, 1) if number else 1)
        scaled: Wave = total / (qrs_band(total).std() + 1e-9)
        return scaled


def bursts(rng: Generator, size: int) -> Wave:
    """How the strength of a noise varies: steady, swelling, or switched on and off."""
    kind = rng.random()
    if kind < 0.45:
        return np.ones(size)
    swell = smooth_noise(rng, size, log_uniform(rng, 0.15, 0.8))
    if kind < 0.7:
        return np.exp(0.6 * swell)
    return np.clip((swell - rng.uniform(-0.6, 0.8)) * log_uniform(rng, 3, 60), 0.02, 1)


def through_a_device(rng: Generator, samples: Wave) -> Wave:
    """Chest straps and hobby boards filter hard, and count coarsely."""
    if rng.random() < 0.3:
        samples = high_pass(samples, log_uniform(rng, 0.3, 5))
    if rng.random() < 0.25:
        samples = low_pass(samples, rng.uniform(15, 45))
    if rng.random() < 0.1:
        step = log_uniform(rng, 0.005, 0.12)
        samples = np.round(samples / step) * step
    return samples
