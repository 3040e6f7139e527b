"""The context model: whether what looks ventricular to the two networks comes from the heart.

Over 5 s, a runner's stride on a textile electrode can be the image of a ventricular tachycardia. This
model reads the last 20 s: both networks' opinions, the signal's size against the wearer's QRS, the beats
that were found in it, the other leads, and the form of the wave. It runs only where there is a suspicion.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from monitor.analysis.beats.channel_second import DetectorSecond
from monitor.analysis.beats.detection import Detection
from monitor.analysis.models.network import Call, Interface, Stages, load_network
from monitor.analysis.rhythm.wave import DOMINANT_HZ, WAVE_FEATURES, describe_wave
from monitor.analysis.signals import Samples

CONTEXT_S = 20


class SecondFeatures(NamedTuple):
    """One second of one channel. A second before the session's start is all zeros."""

    arrest_odds: float  # these three are log odds
    ventricular_odds: float
    readable_odds: float
    signal_share: float
    strongest_beat: float
    knows_qrs: float
    size: float  # the logarithm of its range over the QRS height
    hum: float  # the logarithm of that over its range, as is the next
    shift: float
    other_lead_ordinary: float  # 0-1, how clearly another channel shows ordinary beats
    beats: float  # the rest are of the device's beats, and 0 without any
    beat_ventricular: float
    beat_likeness: float
    beat_confidence: float
    trusted_share: float
    rate_hz: float


CONTEXT = Interface(
    "context",
    inputs={"seconds": (CONTEXT_S, len(SecondFeatures._fields)), "wave": (WAVE_FEATURES,)},
    # That a ventricular rhythm has lasted some seconds; that there are true ventricular beats at all.
    outputs={"sustained": (), "genuine": ()},
    largest_batch=64,
)

# The model is asked when either network gives this chance, the detector for two beats in a row.
_ASKED_ABOVE = 0.1
_ODDS_LIMIT = 0.005  # nearer to 0 or 1, a chance says only whom the network was trained on


class Opinion(NamedTuple):
    """The context model's, on one second. The defaults stand where nothing was suspected."""

    sustained: Sequence[float] = ()  # 0-1 for each channel
    genuine: float = 1.0  # 0-1, that the beats which look ventricular are so
    suspicion: float = 0.0  # 0-1, the arrest network's alone
    wave_hz: float | None = None  # the dominant frequency, on the channel that looks worst


NOTHING_SUSPECTED = Opinion()


class Question(NamedTuple):
    """A channel's second that the model must judge, and its two inputs."""

    number: int  # among the seconds that were given
    channel: int
    arrest: float
    seconds: Samples
    wave: Samples


@dataclass(slots=True, eq=False)
class _Remembered:
    second: DetectorSecond
    features: Samples | None = None  # for each channel, once a question has needed them

    def of_channel(self, channel: int) -> Samples:
        if self.features is None:
            channels = range(len(self.second.channels))
            self.features = np.array([_features(self.second, each) for each in channels], np.float32)
        features: Samples = self.features[channel]
        return features


class Context:
    """A device's last seconds, and the model's opinions on the newest."""

    __slots__ = ("_last_was_suspect", "_model_dir", "_remembered")

    def __init__(self, model_dir: Path | None) -> None:
        self._model_dir = model_dir
        self._remembered: deque[_Remembered] = deque(maxlen=CONTEXT_S)
        self._last_was_suspect = False  # the last beat

    def judge(self, seconds: Sequence[DetectorSecond]) -> Stages[list[Opinion]]:
        opinions = [NOTHING_SUSPECTED] * len(seconds)
        questions = list(self.questions(seconds))
        if not questions:
            yield ()
            return opinions
        inputs = np.array([each.seconds for each in questions]), np.array([each.wave for each in questions])
        call = Call(load_network(CONTEXT, self._model_dir), inputs)
        yield (call,)
        for question, sustained, genuine in zip(
            questions, *(each.tolist() for each in call.outputs), strict=True
        ):
            earlier = opinions[question.number]  # of the second's other channels
            by_channel = list(earlier.sustained) or [0.0] * len(seconds[question.number].channels)
            by_channel[question.channel] = sustained
            opinions[question.number] = Opinion(
                by_channel,
                max(genuine, earlier.genuine) if earlier.sustained else genuine,
                max(question.arrest, earlier.suspicion),
                question.wave.item(DOMINANT_HZ) if sustained == max(by_channel) else earlier.wave_hz,
            )
        return opinions

    def questions(self, seconds: Sequence[DetectorSecond]) -> Iterator[Question]:
        """Takes the next seconds."""
        for number, second in enumerate(seconds):
            self._remembered.append(_Remembered(second))
            has_couplet = self._completes_couplet(second.detections)
            for suspect in second.suspects:
                scaled, suspect.scaled = suspect.scaled, None
                if scaled is not None and (has_couplet or suspect.arrest > _ASKED_ABOVE):
                    table = np.zeros(CONTEXT.inputs["seconds"], np.float32)
                    table[-len(self._remembered) :] = [
                        each.of_channel(suspect.channel) for each in self._remembered
                    ]
                    yield Question(number, suspect.channel, suspect.arrest, table, describe_wave(scaled))

    def _completes_couplet(self, beats: list[Detection]) -> bool:
        found = False
        for beat in beats:
            is_suspect = beat.ventricular >= _ASKED_ABOVE
            found |= is_suspect and self._last_was_suspect
            self._last_was_suspect = is_suspect
        return found


def _log_odds(chance: float) -> float:
    return math.log((max(chance, 0.0) + _ODDS_LIMIT) / (1 + _ODDS_LIMIT - min(chance, 1.0)))


def _log_ratio(value: float, reference: float) -> float:
    """Limited to what can happen on a skin, and 0 without a reference."""
    return math.log(min(max(value / reference, 0.03), 30.0)) if reference > 0 else 0.0


def _features(second: DetectorSecond, number: int) -> SecondFeatures:
    channel, beats = second.channels[number], second.detections
    others = (each for each in second.channels if each is not channel)
    count, intervals_s = len(beats) or 1, [each.rr_s for each in beats if each.rr_s]
    return SecondFeatures(
        _log_odds(sum(each.arrest for each in second.suspects if each.channel == number)),
        _log_odds(channel.ventricular),
        _log_odds(channel.readable),
        1 - channel.broken,
        channel.strongest_beat,
        channel.qrs_height > 0,
        _log_ratio(channel.spread, channel.qrs_height),
        _log_ratio(channel.newest_hum, channel.newest_spread),
        _log_ratio(channel.newest_shift, channel.newest_spread),
        max((each.readable * each.strongest_beat * (1 - each.ventricular) for each in others), default=0.0),
        len(beats),
        sum(each.ventricular for each in beats) / count,
        sum(each.likeness for each in beats) / count,
        sum(each.confidence for each in beats) / count,
        sum(each.rr_trusted for each in beats) / count,
        len(intervals_s) / sum(intervals_s) if intervals_s else 0.0,
    )
