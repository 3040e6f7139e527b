"""Whether the atria are fibrillating, second by second, and the episodes that this adds up to."""

from collections.abc import Sequence

import numpy as np

from monitor.analysis.beats.validity import BeatQueue
from monitor.analysis.models.network import Call, Interface, Network, Stages
from monitor.analysis.rhythm.fibrillation_features import (
    BEATS_FEATURE,
    FEATURES,
    READABLE_FEATURE,
    SPANS_S,
    describe_rhythm,
)
from monitor.analysis.signals import Samples
from monitor.model.events import SHORTEST_FIBRILLATION_S, Episode

FIBRILLATION = Interface("fibrillation", {"features": (FEATURES,)}, {"probability": ()}, largest_batch=256)

_FEWEST_BEATS = 4
_LEAST_READABLE = 0.5
# The probabilities above which it begins, and below which it ends.
BEGINS_ABOVE, ENDS_BELOW = 0.7, 0.25

# By how much the verdict follows a change.
_ONSET_DELAY_S, _OFFSET_DELAY_S = 9.0, 9.0
# An episode outlasts so many seconds of another verdict, and of none.
_BRIDGED_S, _BRIDGED_UNREAD_S = 10, 60
_FEWEST_SEEN_S = 15


def readable_features(beats: BeatQueue, decided_s: float) -> Samples | None:
    """None if the last seconds have too few beats, or too much noise, to tell."""
    age_s = decided_s - beats.newest_s
    if beats.newest < 0 or age_s >= SPANS_S[0]:
        return None
    features = describe_rhythm(beats.memory, beats.newest, age_s)
    can_tell = features[BEATS_FEATURE] >= _FEWEST_BEATS and features[READABLE_FEATURE] > _LEAST_READABLE
    return features if can_tell else None


def fibrillation_probabilities(features: Sequence[Samples], network: Network) -> Stages[list[float]]:
    if not features:
        yield ()
        return []
    call = Call(network, (np.array(features),))
    yield (call,)
    probabilities: list[float] = call.outputs[0].tolist()
    return probabilities


class Fibrillation:
    __slots__ = ("_absent_s", "_held", "_seen_s", "_unread_s", "_until_s", "is_episode", "present", "since_s")

    def __init__(self) -> None:
        self.present: bool | None = None  # None where it cannot be told
        self.since_s: float | None = None  # of the stretch under way, which may yet prove too short
        self.is_episode = False
        self._held = False  # the last verdict that there was
        self._until_s = 0.0
        self._seen_s = self._absent_s = self._unread_s = 0

    def update(self, now_s: float, probability: float | None) -> list[Episode]:
        """Once a second."""
        self.present = (
            None if probability is None else probability > (ENDS_BELOW if self._held else BEGINS_ABOVE)
        )
        if self.present is None:
            self._unread_s += 1
            return self._end() if self._unread_s > _BRIDGED_UNREAD_S else []
        was_held, was_unread, self._held, self._unread_s = self._held, self._unread_s > 0, self.present, 0
        if not self.present:
            if was_held and not was_unread:
                self._until_s -= _OFFSET_DELAY_S
            self._absent_s += 1
            return self._end() if self._absent_s > _BRIDGED_S else []
        if self.since_s is None:
            # The first few beats of a recording are too few to show it.
            began_s = now_s - _ONSET_DELAY_S if now_s > SPANS_S[0] + _ONSET_DELAY_S else 0.0
            self.since_s, self._seen_s = began_s, 0
        self._until_s, self._absent_s = now_s, 0
        self._seen_s += 1
        # Long enough even if it ends now, and its end is dated back.
        if not self.is_episode and self._lasts(now_s - _OFFSET_DELAY_S):
            self.is_episode = True
            return [Episode("atrial_fibrillation", self.since_s, None)]
        return []

    def finish(self, duration_s: float) -> list[Episode]:
        if self.present:
            self._until_s = duration_s
        return self._end()

    def _lasts(self, until_s: float) -> bool:
        return (
            self.since_s is not None
            and until_s - self.since_s >= SHORTEST_FIBRILLATION_S
            and self._seen_s >= _FEWEST_SEEN_S
        )

    def _end(self) -> list[Episode]:
        since_s, counts = self.since_s, self._lasts(self._until_s)
        self.since_s, self.is_episode, self._held = None, False, False
        return (
            [Episode("atrial_fibrillation", since_s, self._until_s)] if since_s is not None and counts else []
        )
