"""Trains the paper's 200-unit BiLSTM under the paper's conditions, and scores it beside the shipped one.

As in the paper: unscaled amplitude, clean ECG against windows that are mostly extreme motion, the rarer class
oversampled, Adam at 0.01, gradients clipped at 1, and the initial weights of its toolbox. For want of its
graphics card, the signal is at 64 Hz, and there are fewer and smaller batches.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.signal import resample_poly
from torch import nn

from monitor.analysis.beats.detector_input import INPUT_RATE_HZ, prepare
from monitor.analysis.quality.bilstm import USABLE, bilstm_logits
from monitor.analysis.stream.conditioner import condition
from monitor.training.data import corpus, splits
from monitor.training.data.holter import HOLTER_RATE_HZ, read_holter
from monitor.training.networks.windows import PublishedWindowNetwork

Windows = NDArray[np.float64]  # (windows, samples), mV
Labels = NDArray[np.bool_]

_SIZE = 10 * HOLTER_RATE_HZ
_ARTEFACT_SHARE = 0.265  # of the paper's windows
_NOISE_PER_QRS = (0.5, 2.0)  # RMS against height: no QRS can be made out
_BATCH = 48


def windows_of(part: splits.Part) -> tuple[Windows, Labels]:
    """Every other 10 s of the first lead that is not marked noisy, and whether it was left clean."""
    rng, data_dir = np.random.default_rng(4), splits.data_dir()
    noise = corpus.read_record(data_dir / "nstdb" / "em").samples
    spans = np.array(splits.NOISE_SPANS_S[part]) * HOLTER_RATE_HZ
    windows = []
    for record in splits.MITDB[part]:
        holter = read_holter(data_dir, record)
        starts = range(0, holter.noisy.shape[1] - _SIZE, 2 * _SIZE)
        windows += [
            holter.leads_mv[0, i : i + _SIZE] for i in starts if not holter.noisy[0, i : i + _SIZE].any()
        ]
    spoiled, clean = np.array(windows), rng.random(len(windows)) > _ARTEFACT_SHARE
    for number in np.flatnonzero(~clean):
        count, (low, high) = int(_SIZE * rng.uniform(0.5, 1)), spans[rng.integers(len(spans))]
        source, target = rng.integers(low, high - count), rng.integers(_SIZE - count + 1)
        motion = noise[rng.integers(2), source : source + count]
        rms_mv = np.ptp(spoiled[number]) * rng.uniform(*_NOISE_PER_QRS)
        spoiled[number, target : target + count] += (motion - motion.mean()) / motion.std() * rms_mv
    return spoiled, clean


def _unscaled(windows: Windows) -> torch.Tensor:
    return torch.tensor(resample_poly(windows, INPUT_RATE_HZ, HOLTER_RATE_HZ, axis=1, padtype="line")).float()


def _initialise(network: PublishedWindowNetwork) -> None:
    for name, values in network.named_parameters():
        if "weight_hh" in name:
            nn.init.orthogonal_(values)
        elif "weight" in name:
            nn.init.xavier_uniform_(values)
        else:
            nn.init.zeros_(values)
            if "bias_ih" in name:
                nn.init.ones_(values.chunk(4)[1])  # the forget gate


def train(steps: int) -> PublishedWindowNetwork:
    torch.manual_seed(4)
    rng, network = np.random.default_rng(4), PublishedWindowNetwork()
    _initialise(network)
    windows, clean = windows_of("train")
    inputs, classes = _unscaled(windows), (np.flatnonzero(~clean), np.flatnonzero(clean))
    labels = torch.arange(2).repeat_interleave(_BATCH // 2)
    optimiser = torch.optim.Adam(network.parameters(), 0.01)
    for _ in range(steps):
        batch = np.concatenate([rng.choice(members, _BATCH // 2) for members in classes])
        optimiser.zero_grad()
        torch.autograd.backward(nn.functional.cross_entropy(network(inputs[batch]), labels))
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
    return network


def _print_row(title: str, accepts: Callable[[], Labels], clean: Labels) -> None:
    started_s = time.process_time()
    right = accepts() == clean
    cost_ms = 1000 * (time.process_time() - started_s) / clean.size
    shares = " | ".join(f"{100 * each.mean():.1f} %" for each in (right, right[clean], right[~clean]))
    print(f"| {title} | {shares} | {cost_ms:.2f} ms |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", type=Path, nargs="?", help="also score the BiLSTM in this directory")
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--validation", action="store_true", help="score the people that tuning may look at")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # gradients fade to nothing over 640 steps, and such numbers are slow
    network = train(arguments.steps)
    windows, clean = windows_of("validation" if arguments.validation else "test")
    inputs = _unscaled(windows)
    scaled = [prepare(*condition(window, HOLTER_RATE_HZ), 0.0)[1] for window in windows]
    print(f"{clean.size:,} windows, {clean.mean():.1%} of them clean\n")
    print("| Model | Accuracy | Clean accepted | Artefact rejected | CPU a window |\n|---|---|---|---|---|")
    print("| the paper, on its own data | 90.1 % | 93.8 % | 80.1 % | |")
    with torch.no_grad():
        _print_row("its shape and training", lambda: _accepted(network, inputs), clean)
    _print_row("the shipped BiLSTM", lambda: bilstm_logits(scaled)[:, USABLE] > 0, clean)
    if arguments.models:
        _print_row("yours", lambda: bilstm_logits(scaled, arguments.models)[:, USABLE] > 0, clean)


def _accepted(network: PublishedWindowNetwork, inputs: torch.Tensor) -> Labels:
    return np.concatenate(
        [network(batch).argmax(dim=1).numpy() == 1 for batch in torch.split(inputs, _BATCH)]
    )


if __name__ == "__main__":
    main()
