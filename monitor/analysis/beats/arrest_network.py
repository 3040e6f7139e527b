"""A second opinion on ventricular rhythms, from a network that sees the last 5 s as a whole.

The detector judges each moment as it passes, and shares its weights among five tasks. This network has
one: to tell fibrillation, flutter and sustained tachycardia from whatever looks like them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from monitor.analysis.beats.channel_second import ChannelSecond
from monitor.analysis.beats.detector_input import INPUT_RATE_HZ
from monitor.analysis.beats.history import History
from monitor.analysis.models.network import Call, Interface, Stages, load_network
from monitor.analysis.signals import Samples

SPAN_S = 5
SPAN_SAMPLES = SPAN_S * INPUT_RATE_HZ
ARREST = Interface("arrest", {"scaled": (SPAN_SAMPLES,)}, {"ventricular": ()}, largest_batch=16)

# It is asked for a few seconds after any in which the detector saw something amiss.
_PLAINLY_ORDINARY, _PLAINLY_READABLE = 0.02, 0.8
_ASKED_FOR_S = 3
_BURYING_SPREAD = 1.5  # times the QRS height


@dataclass(slots=True, eq=False)
class _Question:
    """A second about which the network is to be asked."""

    channel: ChannelSecond
    span: Samples
    detector_share: float | None  # the detector's own recent opinion; None where that is worth nothing


class SecondOpinion:
    """Gives each of a device's channel-seconds its `sustained` evidence, from both networks."""

    __slots__ = ("_amiss_s", "_questions", "_ventricular")

    def __init__(self, channels: int) -> None:
        self._amiss_s = [0] * channels
        self._ventricular = [0.0] * channels
        self._questions: list[_Question] = []

    def note(self, channels: Sequence[ChannelSecond], history: History) -> None:
        """Take the second that `history` has just been given."""
        now_s = history.seconds
        for number, channel in enumerate(channels):
            self._ventricular[number] += 0.5 * (channel.ventricular - self._ventricular[number])
            if channel.ventricular > _PLAINLY_ORDINARY or channel.readable < _PLAINLY_READABLE:
                self._amiss_s[number] = now_s
            is_ordinary = now_s - self._amiss_s[number] >= _ASKED_FOR_S
            if is_ordinary or now_s < SPAN_S - 1 or channel.newest_dead > 0.9:
                continue
            may_bury_beats = 0 < _BURYING_SPREAD * channel.qrs_height < channel.spread
            counts = (
                channel.readable > _PLAINLY_READABLE or may_bury_beats or _is_clipped(history.newest(number))
            )
            span = history.latest_scaled(number, SPAN_S)
            self._questions.append(_Question(channel, span, self._ventricular[number] if counts else None))

    def conclude(self, model_dir: Path | None) -> Stages[None]:
        """Fill in `sustained` for all the seconds noted since the last call."""
        questions, self._questions = self._questions, []
        if not questions:
            yield ()
            return
        call = Call(load_network(ARREST, model_dir), (np.array([each.span for each in questions]),))
        yield (call,)
        for question, whole in zip(questions, call.outputs[0].tolist(), strict=True):
            if question.detector_share is None:
                # The detector cannot read it, and it is too small to bury any known beats: the odds double.
                question.channel.sustained = 2 * whole / (1 + whole)
            else:
                question.channel.sustained = 0.6 * whole + 0.4 * question.detector_share


def _is_clipped(samples: Samples) -> bool:
    """Whether it dwells at its extremes, as noise does that fills a converter whose rails are not known."""
    low, high = samples.min(), samples.max()
    return bool(
        np.count_nonzero(np.abs(2 * samples - high - low) > 0.94 * (high - low)) > 0.15 * samples.size
    )
