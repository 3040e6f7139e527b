"""Falls and activity on public trunk sensors, through the core: `python -m benchmarks.movement`."""

import argparse
from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from benchmarks.analysis import Analysis, share
from drivers.chunk import Acceleration, Chunk
from monitor.analysis.stream.analyzer import Analyzer
from monitor.model.events import Second
from monitor.training.data import corpus, splits

Milligravities = NDArray[np.float64]  # (3, count)

_RATE_HZ, _TRUNK_RATE_HZ = 20, 25
_HELD_S = 30
# Every other person. The limits were chosen on these.
_DEVELOPMENT_PEOPLE = (1, 4, 7, 10, 14, 17)
# A trial begins standing, and steps take some seconds to be recognised.
_UNDER_WAY_S = (9, 16)


def trials(development: bool) -> Iterator[tuple[str, Milligravities]]:
    with np.load(corpus.require(splits.data_dir() / "umafall_chest.npz")) as arrays:
        pieces = np.split(arrays["samples"].T.astype(float), arrays["offsets"][1:-1], axis=1)
        for person, activity, samples in zip(arrays["person"], arrays["activity"], pieces, strict=True):
            if (person in _DEVELOPMENT_PEOPLE) == development:
                yield str(activity), samples


def trunk_trials(development: bool) -> Iterator[tuple[str, str, Milligravities]]:
    """The source, activity and readings of each trial of three more sets. Nothing is fitted on them."""
    with np.load(corpus.require(splits.data_dir() / "trunk_movement.npz")) as arrays:
        sources, people = arrays["source"], arrays["person"]
        parts = {source: splits.dealt(people[sources == source]) for source in set(sources)}
        pieces = np.split(arrays["samples"].T.astype(float), arrays["offsets"][1:-1], axis=1)
        for source, person, activity, samples in zip(
            sources, people, arrays["activity"], pieces, strict=True
        ):
            if (parts[source][person] != "test") == development:
                yield str(source), str(activity), samples


def play(samples: Milligravities, rng: np.random.Generator, rate_hz: int = _RATE_HZ) -> Analysis:
    """With the sensor turned at random and the last position held, from a strap that reads 80 bpm."""
    held = np.repeat(samples[:, -rate_hz // 2 :].mean(axis=1, keepdims=True), _HELD_S * rate_hz, axis=1)
    acc = Acceleration(Rotation.random(random_state=rng).as_matrix() @ np.hstack([samples, held]), rate_hz)
    seconds = np.empty((0, acc.count // rate_hz))
    return Analysis(
        Analyzer().feed(Chunk(samples=seconds, rate_hz=1, unit="adu", heart_rate_bpm=80, acc=acc))
    )


def _until_down(samples: Milligravities) -> Milligravities | None:
    """A trial on a bed ends with getting up again. This is the trial up to then."""
    cosines = samples[:, :_RATE_HZ].mean(axis=1) @ samples
    cosines /= np.linalg.norm(samples, axis=0) * np.linalg.norm(samples[:, :_RATE_HZ].mean(axis=1))
    stretches = np.flatnonzero(np.diff(cosines < 0.5, prepend=False, append=False)).reshape(-1, 2)
    lengths = stretches[:, 1] - stretches[:, 0]
    if not lengths.size or lengths.max() < _RATE_HZ:
        return None
    return samples[:, : stretches[lengths.argmax(), 1] - _RATE_HZ // 4]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--validation", action="store_true", help="score the people that tuning may look at")
    rng = np.random.default_rng(0)
    right: defaultdict[str, list[bool]] = defaultdict(list)
    seconds: defaultdict[str, Counter[str | None]] = defaultdict(Counter)
    delays_s = []
    development = parser.parse_args().validation
    for source, activity, samples in trunk_trials(development):
        raised, is_fall = bool(play(samples, rng, _TRUNK_RATE_HZ).alarms), activity.startswith("fall_")
        for name in (source, "three sets"):
            right[f"{name}: {'falls raised' if is_fall else 'other trials silent'}"].append(raised == is_fall)
    for activity, samples in trials(development):
        analysis = play(samples, rng)
        if activity.startswith("Fall"):
            impact_s = int(np.linalg.norm(samples, axis=0).argmax()) / _RATE_HZ
            delays_s += [alarm.start_s - impact_s for alarm in analysis.alarms[:1]]
            right["falls raised within 20 s"].append(analysis.alarm_between(("fall",), 0, impact_s + 20))
            continue
        right["other trials silent"].append(not analysis.alarms)
        if "Bed" in activity and (lying := _until_down(samples)) is not None:
            right["lying down on a bed and staying there, silent"].append(not play(lying, rng).alarms)
        seconds[activity if activity in ("ADL_Walking", "ADL_Jogging") else "other"].update(
            each.activity
            for each in analysis.events
            if isinstance(each, Second) and _UNDER_WAY_S[0] <= each.time_s <= _UNDER_WAY_S[1]
            if "stairs" not in activity and "Hopping" not in activity
        )
    print("| What | Share (count; 95 % interval) |\n|---|---|")
    for name, outcomes in sorted(right.items()):
        print(f"| {name} | {share(outcomes)} |")
    print(
        f"\nFrom the impact to the alarm: median {np.median(delays_s):.0f} s, at most {max(delays_s):.0f} s"
    )
    for name, counts in sorted(seconds.items()):
        print(
            f"{name}: "
            + ", ".join(f"{kind} {count / counts.total():.0%}" for kind, count in counts.most_common())
        )


if __name__ == "__main__":
    main()
