"""Beat kinds, atrial fibrillation and episodes, through the whole core."""

from itertools import cycle, islice

import numpy as np
import pytest

import patchwatch
from firmware_sim.scenarios import SCENARIOS
from firmware_sim.synthetic import SyntheticEcg
from monitor.analysis.beats.detection import Detection
from monitor.analysis.models.network import run_alone
from monitor.analysis.rhythm.fibrillation import Fibrillation
from monitor.analysis.rhythm.rules import RhythmFindings
from monitor.analysis.rhythm.tracker import RhythmTracker
from monitor.analysis.settings import AlarmLimits, AnalysisSettings
from monitor.model.events import Beat, Episode
from monitor.training.data import everyday
from tests.support.drawn_ecg import ATRIAL, SINUS, VENTRICULAR, draw, motion

RATE_HZ = 250
STEPS = {
    "N": (0.85, SINUS),
    "n": (1.15, SINUS),
    "V": (0.45, VENTRICULAR),
    "S": (0.55, ATRIAL),
    "p": (3.4, SINUS),
}


def steps_of(pattern):
    return [STEPS[letter] for letter in pattern]


def fibrillation(seconds):
    rr_s = 0.32 + 0.4 * np.exp(np.random.default_rng(0).normal(0, 0.4, 4 * seconds))
    return [(each, SINUS[1:]) for each in rr_s[np.cumsum(rr_s) < seconds]]


def ecg(steps, tail_s=0.6):
    times_s = np.cumsum([rr_s for rr_s, _ in steps])
    duration_s = np.ceil(times_s[-1] + tail_s)
    samples = draw(zip(times_s, [waves for _, waves in steps], strict=True), duration_s, RATE_HZ)
    return samples + motion(duration_s, RATE_HZ, 0.012), times_s


def analysed(samples, **limits):
    return patchwatch.analyze(
        samples, rate_hz=RATE_HZ, unit="mV", settings=AnalysisSettings(alarms=AlarmLimits(**limits))
    )


def test_a_bout_of_fibrillation_is_dated_back_and_kept_out_of_hrv():
    samples, _ = ecg(steps_of("N" * 70) + fibrillation(70) + steps_of("N" * 110))
    result = analysed(samples, atrial_fibrillation=True)
    (episode,), (alarm,) = result.episodes, result.alarms
    assert (episode.kind, alarm.kind) == ("atrial_fibrillation",) * 2
    assert (episode.start_s, episode.end_s) == pytest.approx((60, 129), abs=10)
    assert 90 <= alarm.start_s < 110
    assert 129 < alarm.end_s < 155
    assert result.rhythm.atrial_fibrillation_share == pytest.approx(70 / 223, abs=0.05)

    windows, beats, seconds, trend = result.windows, result.beats, result.seconds, result.hrv_trend
    assert windows["atrial_fibrillation"][(windows["start_s"] >= 70) & (windows["end_s"] < 129)].all()
    assert not windows["atrial_fibrillation"][(windows["end_s"] < 60) | (windows["start_s"] > 135)].any()
    inside = beats[(beats["time_s"] > 75) & (beats["time_s"] < 129)]
    assert (set(inside["kind"]), inside["valid"].any()) == ({"normal"}, False)
    assert seconds["rhythm"][[30, 100, 200]].tolist() == ["sinus", "atrial_fibrillation", "sinus"]
    assert trend["reason"][[0, 3, 6]].tolist() == ["", "atrial_fibrillation", ""]
    assert np.isnan(trend["rmssd_ms"][3])
    assert result.hrv.rmssd_ms < 20


def test_a_strip_of_fibrillation_has_no_hrv_and_by_default_no_alarm():
    result = analysed(ecg(fibrillation(40))[0])
    assert result.windows["atrial_fibrillation"].all()
    assert result.episodes == [Episode("atrial_fibrillation", 0, result.duration_s)]
    assert (result.hrv.reason, result.hrv.mean_nn_ms, result.alarms) == ("atrial_fibrillation", None, [])


@pytest.mark.parametrize(
    "steps",
    [
        steps_of(islice(cycle("NSn"), 70)),
        steps_of(islice(cycle("Vn"), 70)),
        steps_of("".join(np.random.default_rng(0).choice(["N", "Sn", "Vn", "SSn"], 40))),
        [(0.95 + 0.25 * np.sin(1.1 * beat), SINUS) for beat in range(60)],
    ],
    ids=["atrial trigeminy", "ventricular bigeminy", "ectopy without a pattern", "sinus arrhythmia"],
)
def test_other_irregular_rhythms_are_not_fibrillation(steps):
    assert set(analysed(ecg(steps)[0]).windows["atrial_fibrillation"]) == {0}


def test_kinds_runs_and_pauses():
    pattern = "N" * 20 + "Sn" + "N" * 8 + "VVn" + "N" * 8 + "VVVVn" + "N" * 8 + "p" + "N" * 8
    samples, times_s = ecg(steps_of(pattern))
    result, run, pause = analysed(samples), pattern.index("VVVV"), pattern.index("p")
    kinds = {"S": "supraventricular", "V": "ventricular"}
    assert result.beats["kind"].tolist() == [kinds.get(letter, "normal") for letter in pattern]
    assert [each.kind for each in result.episodes] == ["ventricular_run", "pause"]
    edges_s = [edge for each in result.episodes for edge in (each.start_s, each.end_s)]
    assert edges_s == pytest.approx(times_s[[run, run + 3, pause - 1, pause]], abs=0.05)
    assert (result.rhythm.longest_run.beats, round(result.rhythm.fastest_run.rate_bpm)) == (
        4,
        pytest.approx(133, abs=3),
    )


def test_an_asystole_is_one_pause_whether_or_not_a_beat_ends_it():
    samples, times_s = ecg([*steps_of("N" * 20), (9.0, SINUS), *steps_of("N" * 20)], tail_s=12)
    result = analysed(samples)
    edges_s = [edge for each in result.episodes for edge in (each.start_s, each.end_s)]
    assert edges_s == pytest.approx([*times_s[[19, 20, -1]], result.duration_s], abs=0.05)
    assert (result.seconds["rhythm"][-1], np.isnan(result.windows["atrial_fibrillation"][-1])) == (
        "asystole",
        True,
    )


@pytest.mark.parametrize("spoil", [np.nan, 0.0, "noise"])
def test_what_cannot_be_read_is_no_pause_and_no_rhythm(spoil):
    samples, _ = ecg(steps_of("N" * 70))
    samples[20 * RATE_HZ : 40 * RATE_HZ] = (
        np.random.default_rng(0).normal(0, 1, 20 * RATE_HZ) if spoil == "noise" else spoil
    )
    result = analysed(samples)
    assert result.episodes == []
    assert np.isnan(result.windows["atrial_fibrillation"][5])
    assert result.seconds["rhythm"][35] == ""


def test_an_alarmed_run_is_an_episode_whatever_its_beats_look_like():
    tracker, events = RhythmTracker(None), []
    shape = draw([(0.26, SINUS)], 0.7, 256).astype(np.float32)
    for number in range(30):
        beat = Detection(0.5 * number, 0.5, 0, 1.0, 1.0, 0.72 if 15 <= number < 20 else 0.0, shape)
        (second,) = run_alone(tracker.classify([(beat.time_s + 1, [beat])]))
        events += tracker.beats(second, RhythmFindings({"ventricular_run": number == 19}, {}))
    events += run_alone(tracker.finish(15.0))
    assert [each.time_s for each in events if isinstance(each, Beat)] == [0.5 * n for n in range(30)]
    assert Episode("ventricular_run", 7.5, 9.5) in events


@pytest.mark.parametrize(
    ("verdicts", "count"),
    [
        ([(25, 1.0)], 0),
        ([(25, 1.0), (8, 0.0), (25, 1.0)], 1),
        ([(40, 1.0), (50, None), (40, 1.0)], 1),
        ([(40, 1.0), (70, None), (40, 1.0)], 2),
        ([(4, 1.0), (50, None), (4, 1.0)], 0),
        ([(60, 0.5)], 0),
    ],
    ids=["too short", "a moment's doubt", "a little noise", "long noise", "hardly seen", "never sure"],
)
def test_what_makes_an_episode_of_fibrillation(verdicts, count):
    state = Fibrillation()
    chances = [chance for seconds, chance in [(30, 0.0), *verdicts, (30, 0.0)] for _ in range(seconds)]
    events = [each for now_s, chance in enumerate(chances) for each in state.update(now_s, chance)]
    assert [each.end_s is None for each in events] == [True, False] * count


def test_people_it_never_met(data):
    for strip, fibrillating in everyday.mimic_strips(data, "test"):
        result = patchwatch.analyze(strip.samples[:, : 120 * 125], rate_hz=strip.rate_hz, unit="mV")
        assert (result.rhythm.atrial_fibrillation_share > 0.5) == fibrillating


@pytest.mark.parametrize("seed", range(3))
def test_a_runners_quickening_heart_is_no_atrial_run(seed):
    samples = SyntheticEcg(RATE_HZ, script=SCENARIOS["running"], seed=seed).read(60 * RATE_HZ).samples
    assert patchwatch.analyze(samples, rate_hz=RATE_HZ, unit="uV").rhythm.beats["supraventricular"] <= 2
