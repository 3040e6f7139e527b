"""The MIT-BIH records and noise, in the form that beat validity and the session methods learn from."""

import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import wfdb
from numpy.typing import NDArray

from monitor.training.splits import NOISE_SPANS_S, Part

HOLTER_RATE_HZ = 360

SINUS = tuple("NLR")
VENTRICULAR = tuple("VE")
SUPRAVENTRICULAR = tuple("AaJS")
PACED = tuple("/f")
BEAT_SYMBOLS = (*SINUS, *VENTRICULAR, *SUPRAVENTRICULAR, *PACED, *"FejQ")


@dataclass(frozen=True, slots=True, eq=False)
class Holter:
    leads_mv: NDArray[np.float32]  # (2, count)
    beat_s: NDArray[np.float64]
    symbols: NDArray[np.str_]
    noisy: NDArray[np.bool_]  # like `leads_mv`: the cardiologists marked the lead noisy or unreadable
    unreadable: NDArray[np.bool_]  # for each sample: they could read neither lead


@functools.lru_cache(maxsize=4)
def read_holter(data_dir: Path, record: str) -> Holter:
    path = str(data_dir / "mitdb" / record)
    leads = np.ascontiguousarray(wfdb.rdrecord(path, return_res=32).p_signal.T)
    notes = wfdb.rdann(path, "atr")
    symbols = np.array(notes.symbol)
    # A quality note holds until the next: one bit for each noisy lead, or all bits for unreadable.
    quality = np.zeros(leads.shape[1], np.int8)
    for sample, bits in zip(notes.sample[symbols == "~"], notes.subtype[symbols == "~"], strict=True):
        quality[sample:] = bits
    is_beat = np.isin(symbols, BEAT_SYMBOLS)
    return Holter(
        leads_mv=leads,
        beat_s=notes.sample[is_beat] / HOLTER_RATE_HZ,
        symbols=symbols[is_beat],
        noisy=np.stack([quality & 1, quality & 2]).astype(bool),
        unreadable=quality == -1,
    )


@functools.lru_cache(maxsize=9)
def read_noise(data_dir: Path, kind: str, part: Part) -> NDArray[np.float32]:
    """Both channels of `bw`, `ma` or `em`, with the part's stretches joined end to end without a step."""
    channels = wfdb.rdrecord(str(data_dir / "nstdb" / kind), return_res=32).p_signal.T
    stretches = [
        channel[start_s * HOLTER_RATE_HZ : end_s * HOLTER_RATE_HZ]
        for channel in channels
        for start_s, end_s in NOISE_SPANS_S[part]
    ]
    return np.concatenate([s - np.linspace(s[0], s[-1], s.size) for s in stretches]).astype(np.float32)


def draw_noise(
    data_dir: Path, kind: str, part: Part, count: int, rng: np.random.Generator
) -> NDArray[np.float64]:
    """A random stretch of one noise, with mean 0 and RMS 1."""
    noise = read_noise(data_dir, kind, part)
    stretch = noise[(rng.integers(noise.size) + np.arange(count)) % noise.size].astype(np.float64)
    return np.asarray((stretch - stretch.mean()) / stretch.std())


def match_beats(found_s: NDArray[np.float64], reference_s: NDArray[np.float64]) -> NDArray[np.intp]:
    """For each found beat, the index of the reference beat within 150 ms, or -1. One to one."""
    if not (found_s.size and reference_s.size):
        return np.full(found_s.size, -1)
    nearest = np.searchsorted((reference_s[1:] + reference_s[:-1]) / 2, found_s)
    closest_found = np.searchsorted((found_s[1:] + found_s[:-1]) / 2, reference_s[nearest])
    mutual = closest_found == np.arange(found_s.size)
    return np.where(mutual & (np.abs(found_s - reference_s[nearest]) <= 0.15), nearest, -1)
