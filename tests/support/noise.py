"""Noise of each kind, drawn at any rate, in mV."""

import numpy as np


def sine(hz, amplitude_mv, duration_s, rate_hz):
    return amplitude_mv * np.sin(2 * np.pi * hz * np.arange(round(duration_s * rate_hz)) / rate_hz + 1)


def muscle(rms_mv, duration_s, rate_hz, seed=0):
    """Gaussian noise of 12-48 Hz, where recorded muscle noise has its energy."""
    count = round(duration_s * rate_hz)
    hz = np.fft.rfftfreq(count, 1 / rate_hz)
    white = np.fft.rfft(np.random.default_rng(seed).normal(size=count))
    noise = np.fft.irfft(white * ((hz > 12) & (hz < 48)), count)
    return rms_mv * noise / noise.std()


def between(noise, start_s, end_s, rate_hz):
    time_s = np.arange(noise.size) / rate_hz
    return noise * ((time_s >= start_s) & (time_s < end_s))
