"""The breathing rate: a small network weighs the spectra of the beats' series, and says how sure it is."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from monitor.analysis.breathing.series import RATES_PER_MIN, SPECTRUM_ROWS
from monitor.analysis.models.network import Interface, load_network
from monitor.analysis.signals import Samples

BREATHING = Interface(
    "breathing",
    inputs={"spectra": (SPECTRUM_ROWS, RATES_PER_MIN.size)},
    outputs={"rate_per_min": (), "chance": ()},  # that the rate is right
    largest_batch=64,
)

# Chosen on people who were not trained on, for about 95 % of the rates shown to be within 3 a minute.
_LEAST_CHANCE = 0.95
# There is no reference for breathing in hard exercise, where steps modulate the beats too.
HARD_EXERCISE_BPM = 150.0


def breathing_rates_per_min(spectra: Sequence[Samples], model_dir: Path | None) -> list[float | None]:
    """None where it cannot be trusted."""
    rates, chances = load_network(BREATHING, model_dir).run(np.array(spectra))
    pairs = zip(rates.tolist(), chances.tolist(), strict=True)
    return [rate if chance >= _LEAST_CHANCE else None for rate, chance in pairs]
