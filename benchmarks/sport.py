"""Healthy people at sport, in whom every rhythm alarm is false; and arrests that begin in mid-run."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from benchmarks.analysis import Row, analyse, share
from benchmarks.arrests import RED, played_twice
from monitor.model.events import Episode, Second
from monitor.training.data import arrests, corpus, splits
from monitor.training.data.corpus import Strip

_RATE_HZ = 250
# The set has two people, so its parts are days. Nothing is fitted on either part.
_TEST_DAYS = ("0206", "0326", "0413", "0429", "0510")
_RUN_UP_S, _IN_TIME_S = 120, 12
_RUNS_FOR_EACH_ARREST = 4
_ARREST_HEIGHTS = (0.3, 1.5)  # of the signal before it


def sport_strips(part: splits.Part) -> list[Strip]:
    """In the device's counts."""
    with np.load(corpus.require(splits.data_dir() / "fieldwiz_sport.npz")) as arrays:
        rows = zip(arrays["record"], np.split(arrays["steps"], arrays["offsets"][1:-1]), strict=True)
        return [
            Strip(str(name), np.cumsum(steps, dtype=np.int16)[None].astype(float), _RATE_HZ)
            for name, steps in rows
            if name.startswith(_TEST_DAYS) == (part == "test")
        ]


def _usual_range(samples: np.ndarray) -> float:
    """Of each second of the last eight."""
    return float(np.median(np.ptp(samples[-8 * _RATE_HZ :].reshape(8, -1), axis=1)))


def collapses(part: splits.Part) -> Iterator[Strip]:
    """Two minutes of sport, and then fibrillation. Every other one comes early, when the noise is worst."""
    rng, sports, size = np.random.default_rng(7), sport_strips(part), _RUN_UP_S * _RATE_HZ
    for strip in arrests.cardially_strips(splits.data_dir(), part):
        arrest = np.nan_to_num(played_twice(strip).samples[0])
        for number in range(_RUNS_FOR_EACH_ARREST):
            sport = sports[rng.integers(len(sports))].samples[0]
            end = rng.integers(2 * size, 7 * size if number % 2 else sport.size)
            run_up = sport[end - size : end]
            gain = np.exp(rng.uniform(*np.log(_ARREST_HEIGHTS))) * _usual_range(run_up) / _usual_range(arrest)
            level = np.median(run_up[-_RATE_HZ:])
            yield Strip(strip.person, np.r_[run_up, level + gain * (arrest - arrest.mean())][None], _RATE_HZ)


def rows(part: splits.Part = "test") -> list[Row]:
    alarms: Counter[str] = Counter()
    episodes, shown = 0, []
    for strip in sport_strips(part):
        analysis = analyse(strip, "adu", shed=True)
        alarms.update(each.kind for each in analysis.alarms)
        episodes += len({(each.kind, each.start_s) for each in analysis.events if isinstance(each, Episode)})
        shown += [each.heart_rate_bpm is not None for each in analysis.events if isinstance(each, Second)]
    hours = len(shown) / 3600
    in_time = [
        analyse(strip, "adu", shed=True).alarm_between(
            ("ventricular_rhythm",), _RUN_UP_S, _RUN_UP_S + _IN_TIME_S
        )
        for strip in collapses(part)
    ]
    return [
        (f"false red alarms in {hours:.1f} h of sport", str(sum(alarms[kind] for kind in RED))),
        (
            "`ventricular_run` and `bradycardia` alarms there",
            str(alarms["ventricular_run"] + alarms["bradycardia"]),
        ),
        ("episodes there", str(episodes)),
        ("`poor_signal` alarms an hour there", f"{alarms['poor_signal'] / hours:.1f}"),
        ("seconds with a heart rate there", f"{100 * np.mean(shown):.1f} %"),
        ("fibrillation in mid-run alarmed within 12 s", share(in_time)),
    ]
