"""Beat validity with the shipped model, on the real detector's beats."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from monitor.analysis.beats.validity import VALIDITY, BeatQueue, judge_beats
from monitor.analysis.models.network import load_network, run_alone
from monitor.training.data import holter
from monitor.training.examples.core_run import detections_in
from tests.support.drawn_ecg import ATRIAL, SINUS, VENTRICULAR, draw, motion

RATE_HZ = 250
STEPS = {"N": (0.85, SINUS), "n": (1.15, SINUS), "V": (0.55, VENTRICULAR), "A": (0.55, ATRIAL)}
MIXED = "N" * 20 + "Vn" + "N" * 10 + "An" + "N" * 10


def detected(steps):
    """The detections for a sequence of (interval before the beat, waves)."""
    times_s = 0.5 - steps[0][0] + np.cumsum([rr_s for rr_s, _ in steps])
    duration_s = np.ceil(times_s[-1]) + 2
    samples = draw(zip(times_s, [waves for _, waves in steps], strict=True), duration_s, RATE_HZ)
    found = detections_in(samples + motion(duration_s, RATE_HZ, 0.005), RATE_HZ)
    found = [beat for beat in found if 0.4 < beat.time_s < times_s[-1] + 0.1]
    assert [beat.time_s for beat in found] == pytest.approx(times_s, abs=0.1)
    return found


def kinds_of(described):
    return run_alone(judge_beats(described, load_network(VALIDITY, None)))


def through(queue, detections):
    return [beat for detection in detections for beat in queue.add(detection) or queue.take()]


def judged(detections):
    queue = BeatQueue()
    return kinds_of(through(queue, detections) + queue.take(everything=True))


def validity(detections):
    return [beat.valid for beat in judged(detections)]


def sinus_in(pattern):
    return [letter in "Nn" for letter in pattern]


@pytest.fixture(scope="module")
def mixed():
    return detected([STEPS[letter] for letter in MIXED])


@pytest.mark.parametrize(
    "pattern",
    [MIXED, "Vn" * 25, "N" * 20 + "An" * 15, "N" * 20 + "A" * 8 + "nNNN", "N" * 20 + "V" * 10 + "nNNN"],
    ids=[
        "single ectopic beats",
        "bigeminy from the start",
        "atrial bigeminy",
        "atrial run",
        "ventricular run",
    ],
)
def test_ectopic_beats_are_dropped_and_the_sinus_beats_between_them_kept(pattern):
    assert validity(detected([STEPS[letter] for letter in pattern])) == sinus_in(pattern)


@pytest.mark.parametrize(
    ("rr_s", "depth"), [(1.0, 0.15), (1.6, 0.05), (0.36, 0.005)], ids=["deep breaths", "slow", "running"]
)
def test_healthy_rhythms_are_kept_whole(rr_s, depth):
    waves = [(offset_s * min(1, rr_s + 0.3), *rest) for offset_s, *rest in SINUS]
    assert all(validity(detected([(rr_s * (1 + depth * np.sin(0.9 * beat)), waves) for beat in range(70)])))


@pytest.mark.parametrize("gain", [-1, 1e-6, -1e6])
def test_scale_and_polarity_do_not_count(mixed, gain):
    assert validity([replace(beat, shape=beat.shape * np.float32(gain)) for beat in mixed]) == sinus_in(MIXED)


def test_another_channel_gets_its_own_template(mixed):
    turned = [replace(beat, channel=1, shape=beat.shape * np.float32(-0.4)) for beat in mixed[10:]]
    assert validity(mixed[:10] + turned)[12:] == sinus_in(MIXED)[12:]


@pytest.mark.parametrize(
    "change", [{"readable": 0.2}, {"shape": np.zeros(167, np.float32)}], ids=["noise", "flat"]
)
def test_a_spoiled_beat_is_invalid_and_spoils_no_later_one(mixed, change):
    valid = validity([*mixed[:10], replace(mixed[10], **change), *mixed[11:]])
    assert not valid[10]
    assert valid[12:] == sinus_in(MIXED)[12:]


@given(st.sets(st.integers(0, 99)), st.sets(st.integers(0, 99)), st.integers(0, 100))
def test_every_detection_comes_back_once_and_in_order(mixed, flushes, gaps, count):
    pushed = [
        replace(mixed[i % len(mixed)], time_s=float(i), rr_s=None if i in gaps else 1.0) for i in range(count)
    ]
    queue, beats = BeatQueue(), []
    for number, detection in enumerate(pushed):
        beats += kinds_of(through(queue, [detection]))
        if number in flushes:
            beats += kinds_of(queue.take(everything=True))
        assert number + 1 - len(beats) <= (8 if number < 8 else 1)
    beats += kinds_of(queue.take(everything=True) + queue.take(everything=True))
    assert [(beat.time_s, beat.rr_s) for beat in beats] == [(each.time_s, each.rr_s) for each in pushed]


def test_a_restored_queue_goes_on_the_same(mixed):
    queue = BeatQueue()
    first = through(queue, mixed[:21])
    state = pickle.dumps(queue)
    restored = pickle.loads(state)
    assert kinds_of(first + through(restored, mixed[21:]) + restored.take(everything=True)) == judged(mixed)
    assert len(state) < 45_000


def test_a_beat_whose_features_are_not_finite_is_of_unknown_kind(mixed):
    sound, spoiled = through(BeatQueue(), mixed)[10:12]
    spoiled.features[3] = np.nan
    assert [beat.kind for beat in kinds_of([sound, spoiled])] == ["normal", "unknown"]


@pytest.mark.parametrize(
    "record", ["100", "214", "233"], ids=["atrial beats", "bundle branch block", "many forms"]
)
def test_people_it_never_met(data, record):
    person = holter.read_holter(data, record)
    beats = judged(detections_in(person.leads_mv[0], holter.HOLTER_RATE_HZ))
    symbols = holter.symbols_at(np.array([beat.time_s for beat in beats]), person.beat_s, person.symbols)
    valid = np.array([beat.valid for beat in beats])
    assert valid[np.isin(symbols, holter.SINUS)].mean() > 0.98
    ectopic, most_kept = (holter.SUPRAVENTRICULAR, 0.25) if record == "100" else (holter.VENTRICULAR, 0.05)
    assert valid[np.isin(symbols, ectopic)].mean() < most_kept


def test_a_lasting_ventricular_tachycardia_does_not_become_the_template():
    valid = validity(detected([STEPS["N"]] * 20 + [(0.4, VENTRICULAR)] * 150))
    assert all(valid[:20])
    assert np.mean(valid[20:]) < 0.05
