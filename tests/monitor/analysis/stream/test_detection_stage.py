"""Reading ahead gives just what reading one second at a time gives, also where its guess is wrong."""

import numpy as np
import pytest

from drivers.chunk import Chunk
from monitor.analysis.models.network import answer, run_alone
from monitor.analysis.stream.detection_stage import DetectionStage
from monitor.analysis.stream.seconds import SecondCutter
from tests.support.signals import RATE_HZ, steady_ecg, white_noise


def shrinking():
    """The floor under the gain then follows the QRS height down, second by second."""
    return steady_ecg(70) * np.interp(
        np.arange(70 * RATE_HZ) / RATE_HZ, [25, 26, 45, 46], [1, 0.15, 0.15, 0.02]
    )


def coarse():
    """Whether a still line is flat then depends on the QRS height, which is learned meanwhile."""
    samples = np.round(20 * steady_ecg(70) * np.linspace(3, 1, 70 * RATE_HZ))
    samples[60 * RATE_HZ :] = samples[60 * RATE_HZ]
    return samples


def one_lead_off():
    samples = np.array([shrinking(), steady_ecg(70) + white_noise(70, 0.1)])
    samples[1, 10 * RATE_HZ : 21 * RATE_HZ] = np.nan
    return samples


def comparable(seconds):
    return [
        (
            repr(each.channels),
            [(beat.time_s, beat.confidence, beat.shape.tobytes()) for beat in each.detections],
        )
        for each in seconds
    ]


@pytest.mark.parametrize("signal", [shrinking, coarse, one_lead_off])
def test_reading_ahead_changes_nothing(signal):
    chunk = Chunk(samples=np.atleast_2d(signal()), rate_hz=RATE_HZ, unit="adu")
    seconds, stage = list(SecondCutter(chunk).cut(chunk, 0)), DetectionStage(chunk, None)
    singly = [run_alone(stage.run([each]))[0] for each in seconds]

    at_once, lengths_s = [], []
    for calls in DetectionStage(chunk, None).run(seconds, lambda _, second: at_once.append(second)):
        answer(calls)
        lengths_s += [call.inputs[0].shape[1] // 128 for call in calls[:1] if len(call.inputs) == 2]
    assert comparable(at_once) == comparable(singly)
    assert max(lengths_s) > 4 and sum(lengths_s) > len(seconds), "it read ahead, and had to go back"
