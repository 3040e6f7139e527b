"""Each beat's kind, and whether it is of sinus origin and clean enough for HRV.

After Vázquez-Seisdedos, Suárez-León and Evangelista-Neto, "A comparison of different classifiers
architectures for electrocardiogram artefacts recognition" (2013): 20 components of a kernel PCA of the
beat's shape go into an MLP. Departures, because the product meets new people and finds its own beats:

- Shape cannot show a premature atrial beat, nor what is normal for this wearer. The MLP also gets RR
  ratios, the distance of QRS, T and P wave from the wearer's own template, and the detector's outputs.
- There is a class for each kind, not two. Bundle-branch beats are normal; the paper calls them artefacts.
- The shape takes the sign of the template, so that polarity does not count. It is taken at 64 Hz, and
  the kernel at 128 landmark beats instead of 2,000, to cost microseconds.
- Four MLPs of two rectifier layers are averaged, each fitted without a quarter of the people. That gives
  a threshold chosen on people it has not seen.
- A beat in unreadable signal is of unknown kind whatever its shape. One that the detector is sure is
  ventricular is so: a lasting tachycardia becomes its own template.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from monitor.analysis.beats.beat_features import FEATURES, OUTLINE, describe
from monitor.analysis.beats.beat_memory import BeatFacts, empty_memory, remember
from monitor.analysis.beats.detection import SHAPE_AFTER, SHAPE_BEFORE, Detection
from monitor.analysis.models.network import Call, Interface, Network, Stages
from monitor.analysis.signals import Samples
from monitor.model.events import BEAT_KINDS, Beat

# The chances are those of `BEAT_KINDS`, where `unknown` is no beat. All are 0 if a feature is not finite.
# A normal beat is valid if its chance is above `valid_above`, which is chosen in training.
VALIDITY = Interface(
    "validity",
    inputs={"features": (FEATURES,), "outline": (OUTLINE,)},
    outputs={"chances": (len(BEAT_KINDS),), "valid_above": ()},
    largest_batch=256,
)

# A session's first beats wait for each other, as one beat alone is its own template.
_FIRST_BEATS = 8
_LEAST_READABLE = 0.5
_SURELY_VENTRICULAR = 0.8
# Few paced people were learned from, and bundle-branch block looks much the same.
_SURELY_PACED = 0.9


class DescribedBeat(NamedTuple):
    """A detection with the inputs that the network judges it by."""

    number: int  # in its session
    detection: Detection
    features: Samples
    outline: Samples


class BeatQueue:
    """Holds each detection back until there is enough around it to judge it by."""

    __slots__ = ("_waiting", "memory", "newest", "newest_s")

    def __init__(self) -> None:
        self.memory = empty_memory()
        self.newest = -1
        self.newest_s = 0.0
        self._waiting: list[tuple[int, Detection]] = []

    def add(self, beat: Detection) -> None:
        shape = np.ascontiguousarray(beat.shape, np.float32)
        if shape.size < SHAPE_BEFORE + SHAPE_AFTER:  # compiled code checks no bounds
            raise ValueError(f"a beat's shape has {SHAPE_BEFORE + SHAPE_AFTER} samples, not {shape.shape}")
        self.newest += 1
        facts = BeatFacts(
            beat.rr_s or 0.0,
            beat.time_s - self.newest_s,
            beat.rr_trusted,
            beat.channel,
            beat.confidence,
            beat.readable,
            beat.ventricular,
        )
        remember(self.memory, self.newest, shape, facts)
        self.newest_s = beat.time_s
        self._waiting.append((self.newest, beat))

    def take(self, *, everything: bool = False) -> list[DescribedBeat]:
        """Each beat whose turn has come. Every beat that was added is taken once, and in order."""
        count = len(self._waiting) if everything else -1 if self.newest >= _FIRST_BEATS else 0
        ready, self._waiting = self._waiting[:count], self._waiting[count:]
        return [
            DescribedBeat(number, beat, *describe(self.memory, number, self.newest)) for number, beat in ready
        ]


def judge_beats(described: Sequence[DescribedBeat], network: Network) -> Stages[list[Beat]]:
    if not described:
        yield ()
        return []
    _, detections, features, outlines = zip(*described, strict=True)
    call = Call(network, (np.array(features), np.array(outlines)))
    yield (call,)
    chances, valid_above = call.outputs
    return list(map(_judged, detections, chances.tolist(), valid_above.tolist()))


def _judged(beat: Detection, chances: list[float], valid_above: float) -> Beat:
    if beat.readable < _LEAST_READABLE or not (beat.shape.item(SHAPE_BEFORE) or beat.shape.any()):
        return Beat(beat.time_s, False, beat.rr_s, "unknown")
    chance = max(chances)
    kind = BEAT_KINDS[chances.index(chance)]
    if beat.paced > 0.5:
        kind = "paced"
    elif beat.ventricular >= _SURELY_VENTRICULAR:
        kind = "ventricular"
    elif not chance or (kind == "paced" and chance < _SURELY_PACED):
        kind = "unknown"
    return Beat(beat.time_s, kind == "normal" and chance > valid_above, beat.rr_s, kind)
