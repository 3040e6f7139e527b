"""A patch on people whose true rhythm is known, and a link that can do anything to its messages.

Time moves in whole seconds of sampling, and each second is one message.
"""

import random
from collections import deque
from dataclasses import dataclass
from functools import cache

import numpy as np

from firmware_sim.encoding import Message, encode_json
from firmware_sim.script import Scene
from firmware_sim.synthetic import SyntheticEcg
from tests.support.rig import EPOCH_S

TRUE_RATE_HZ = 500
LONGEST_S = 900
ALARM_OF = {"vf": "ventricular_rhythm", "asystole": "asystole"}


@cache
def true_heart(number):
    """The rhythm in each second, and the ECG in µV. Making one takes longer than playing it."""
    chance, script, rhythms = random.Random(number), [], []
    while len(rhythms) < LONGEST_S:
        for rhythm, seconds in (("sinus", (14, 50)), (chance.choice(list(ALARM_OF)), (16, 35))):
            script.append(Scene(len(rhythms), rhythm, heart_rate_bpm=chance.uniform(62, 100)))
            rhythms += [rhythm] * chance.randint(*seconds)
    ecg = SyntheticEcg(TRUE_RATE_HZ, script=tuple(script), seed=number)
    return rhythms, ecg.read(LONGEST_S * TRUE_RATE_HZ).samples


@dataclass(eq=False)
class Sampled:
    """One message's worth of signal."""

    second: int  # of true time, in which it was sampled
    boot: int
    index: int
    rate_hz: int
    unit: str
    samples: np.ndarray
    has_arrived: bool = False

    @property
    def label(self):
        return f"{self.boot:x}"


class Firmware:
    """`stamps` is None, or says when it reads its clock: on `sampling` or on `sending`."""

    def __init__(self, ecg, boot):
        self.rate_hz, self.unit, self.stamps, self.clock_error_s = 250, "uV", "sampling", 0.0
        self.boot, self.index = boot, 0
        self.unsent, self.sent = deque(), deque(maxlen=60)
        self._ecg = ecg

    def reboot(self):
        self.boot, self.index = self.boot + 1, 0

    def sample(self, second):
        samples = self._ecg[
            :, second * TRUE_RATE_HZ : (second + 1) * TRUE_RATE_HZ : TRUE_RATE_HZ // self.rate_hz
        ]
        samples = np.round(samples) / (1000 if self.unit == "mV" else 1)
        self.unsent.append(Sampled(second, self.boot, self.index, self.rate_hz, self.unit, samples))
        self.index += self.rate_hz
        return self.unsent[-1]

    def encode(self, sampled, now_s):
        true_s = {"sampling": sampled.second, "sending": now_s - 1, None: None}[self.stamps]
        time_s = None if true_s is None else EPOCH_S + true_s + self.clock_error_s
        fields = {name: getattr(sampled, name) for name in ("boot", "index", "rate_hz", "unit", "samples")}
        return encode_json(Message(time_s=time_s, **fields))
