"""Small recordings for the tests of the readers."""

import numpy as np

from tests.support.drawn_ecg import sinus_ecg


def ecg_mv(duration_s=6, rate_hz=250):
    """With a little noise, in steps of a microvolt, as a file would hold it."""
    samples = sinus_ecg(duration_s, rate_hz)
    return np.round(samples + np.random.default_rng(0).normal(0, 0.01, samples.size), 3)


def table(header, *columns, delimiter=","):
    rows = (delimiter.join(map(str, row)) for row in zip(*columns, strict=True))
    return "\n".join([*([header] if header else []), *rows]) + "\n"


def write_ecg_csv(path, duration_s=20, rate_hz=250):
    samples = ecg_mv(duration_s, rate_hz)
    path.write_text(table("time_s,ecg_mV", np.arange(samples.size) / rate_hz, samples))
    return path
