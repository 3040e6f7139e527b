"""An ECG drawn from bumps, so that a test knows exactly what is in it."""

import numpy as np

# Each wave's time from the R peak, width and height.
SINUS = (
    (-0.17, 0.022, 0.13),
    (-0.025, 0.008, -0.1),
    (0, 0.011, 1.0),
    (0.028, 0.009, -0.2),
    (0.25, 0.05, 0.28),
)
ATRIAL = ((-0.13, 0.02, -0.1), *SINUS[1:])
VENTRICULAR = ((0, 0.032, -1.3), (0.06, 0.03, -0.3), (0.27, 0.065, 0.55))


def draw(beats, duration_s, rate_hz):
    """Millivolts for `beats`, a sequence of (time in seconds, waves)."""
    times_s = np.arange(round(duration_s * rate_hz)) / rate_hz
    samples = np.zeros(times_s.size)
    for beat_s, waves in beats:
        near = slice(max(0, int((beat_s - 0.4) * rate_hz)), int((beat_s + 0.6) * rate_hz))
        for offset_s, width_s, height in waves:
            samples[near] += height * np.exp(-0.5 * ((times_s[near] - beat_s - offset_s) / width_s) ** 2)
    return samples


def sinus_ecg(duration_s, rate_hz, rr_s=0.8):
    return draw([(time_s, SINUS) for time_s in np.arange(0.5, duration_s, rr_s)], duration_s, rate_hz)


def motion(duration_s, rate_hz, rms_mv, seed=0):
    """Noise of 0.5-25 Hz that is the same waveform at every rate."""
    rng = np.random.default_rng(seed)
    frequencies_hz = np.geomspace(0.5, 25, 60) * rng.uniform(0.97, 1.03, 60)
    phases = np.outer(np.arange(round(duration_s * rate_hz)) / rate_hz, frequencies_hz) + rng.random(60)
    return rms_mv * np.sin(2 * np.pi * phases).sum(axis=1) / np.sqrt(30)
