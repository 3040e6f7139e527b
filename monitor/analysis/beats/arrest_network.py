"""A second opinion on ventricular rhythms, from a network that sees the last 5 s as a whole.

The detector judges each moment as it passes, and shares its weights among five tasks. This network has
one: to tell fibrillation, flutter and sustained tachycardia from whatever looks like them.
"""

from pathlib import Path

import numpy as np

from monitor.analysis.beats.channel_second import DetectorSecond, Suspect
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
SUSPECT_S = 12  # of signal that a suspect carries, for the context model


class SecondOpinion:
    """Names the `suspects` of a device's seconds, and asks the arrest network about them."""

    __slots__ = ("_amiss_s", "_spans", "_suspects")

    def __init__(self, channels: int) -> None:
        self._amiss_s = [0] * channels
        self._suspects: list[Suspect] = []
        self._spans: list[Samples] = []

    def note(self, second: DetectorSecond, history: History) -> None:
        """Take the second that `history` has just been given."""
        now_s = history.seconds
        for number, channel in enumerate(second.channels):
            if channel.ventricular > _PLAINLY_ORDINARY or channel.readable < _PLAINLY_READABLE:
                self._amiss_s[number] = now_s
            is_ordinary = now_s - self._amiss_s[number] >= _ASKED_FOR_S
            if is_ordinary or now_s < SPAN_S - 1 or channel.newest_dead > 0.9:
                continue
            scaled = history.latest_scaled(number, SUSPECT_S)
            second.suspects = (*second.suspects, suspect := Suspect(number, scaled))
            self._suspects.append(suspect)
            self._spans.append(scaled[-SPAN_SAMPLES:])

    def conclude(self, model_dir: Path | None) -> Stages[None]:
        """Fill in `arrest` for all the suspects noted since the last call."""
        if not self._suspects:
            yield ()
            return
        suspects, call = self._suspects, Call(load_network(ARREST, model_dir), (np.array(self._spans),))
        self._suspects, self._spans = [], []
        yield (call,)
        for suspect, chance in zip(suspects, call.outputs[0].tolist(), strict=True):
            suspect.arrest = chance
