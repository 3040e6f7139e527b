"""Strides, knocks and open leads raise no rhythm alarm, and hide no arrest."""

import numpy as np
import pytest

import patchwatch
from benchmarks import sport
from benchmarks.analysis import first_channel
from drivers.chunk import Chunk
from monitor.analysis.stream.analyzer import Analyzer, keep_to_alarms
from monitor.model.events import Episode, Notice
from monitor.training.examples.rhythms import fibrillation
from tests.monitor.analysis.motion.test_motion import COMPRESSIONS, LIE, RUN, SEIZURE, STAND, WALK, moves
from tests.monitor.analysis.motion.test_motion import run as run_with
from tests.support.drawn_ecg import SINUS, draw, motion
from tests.support.signals import RATE_HZ, Run, beat_times, drawn_ecg, run, steady_ecg, white_noise

RHYTHM_ALARMS = {"asystole", "ventricular_rhythm", "ventricular_run", "bradycardia", "tachycardia"}


def clock(seconds):
    return np.arange(seconds * RATE_HZ) / RATE_HZ


def stride(seconds, cadence_hz, height_mv, seed=0):
    """It swells from the 20th second to the 30th."""
    times_s, rng = clock(seconds), np.random.default_rng(seed)
    wave = sum(
        weight * np.sin(2 * np.pi * (multiple * cadence_hz * times_s + rng.random()))
        for multiple, weight in ((0.5, 0.3), (1, 1), (2, 0.5), (3, 0.15))
    )
    wave = wave / np.ptp(wave) + motion(seconds, RATE_HZ, 0.04, seed)
    return wave * np.interp(times_s, [20, 30], [0.1, height_mv])


def fibrillating(seconds, seed=0):
    return fibrillation(np.random.default_rng(seed), seconds * RATE_HZ).samples


def flutter_in_step(seconds, from_s):
    """At twice the cadence of `RUN`, and with no QRS left: by the ECG alone it is an arrest."""
    return np.r_[
        steady_ecg(from_s, 120), np.sin(2 * np.pi * 2 * RUN[2] * clock(seconds - from_s))
    ] + white_noise(seconds, 0.02)


def knock(seconds, at_s, height_mv):
    offsets = (clock(seconds) - at_s) / 0.09
    return height_mv * 1.65 * offsets * np.exp(-0.5 * offsets**2)


@pytest.mark.parametrize(("cadence_hz", "height_mv"), [(2.0, 3), (2.6, 2), (2.8, 4), (3.1, 6)])
def test_a_stride_that_outgrows_the_qrs_is_no_arrest(cadence_hz, height_mv):
    result = run(steady_ecg(70, 125) + stride(70, cadence_hz, height_mv))
    assert not result.kinds & {"asystole", "ventricular_rhythm"}


@pytest.mark.parametrize(("seed", "height_mv"), [(0, 0.4), (1, 1), (2, 2.5)])
def test_an_arrest_in_mid_stride_is_alarmed(seed, height_mv):
    samples = np.r_[steady_ecg(50, 150) + stride(50, 2.8, 3, seed), height_mv * fibrillating(14, seed)]
    assert 50 < run(samples).alarm("ventricular_rhythm").start_s <= 60


def test_the_alarms_alone_and_any_chunk_size_give_the_same():
    samples = np.r_[steady_ecg(40, 130) + stride(40, 2.8, 3), fibrillating(12)]
    keep_to_alarms(analyzer := Analyzer())
    alone, whole = Run(analyzer.feed(Chunk(samples=samples[None], rate_hz=RATE_HZ, unit="mV"))), run(samples)
    cut = run(samples, cuts=range(100, samples.size, 190))
    assert alone.alarms == whole.alarms == cut.alarms and "ventricular_rhythm" in whole.kinds
    assert alone.rates == whole.rates and cut.windows == whole.windows


@pytest.mark.parametrize("seed", range(3))
def test_fibrillation_is_alarmed_through_a_reboot_every_three_seconds(seed):
    samples = np.r_[steady_ecg(15), fibrillating(15, seed)]
    samples[clock(30) % 3 < 0.15] = np.nan
    assert run(samples).alarm("ventricular_rhythm").start_s <= 25


@pytest.mark.parametrize("after", [STAND, LIE, COMPRESSIONS])
def test_steps_at_the_waves_frequency_hold_the_alarm_until_they_end(after):
    result = run_with(moves((50, RUN), (15, after)), flutter_in_step(65, 30))
    assert 50 < result.alarm("ventricular_rhythm").start_s <= 55
    held = next(each for each in result.alarms if each.kind == "poor_signal")
    assert held.start_s <= 40 and held.severity and "check the wearer" in held.detail.lower()


@pytest.mark.parametrize("way", [WALK, COMPRESSIONS, SEIZURE, (90, 0.9, RUN[2]), (12, 0.9, 3.4)])
def test_no_other_movement_holds_it(way):
    result = run_with(moves((28, RUN), (17, way)), flutter_in_step(45, 30))
    assert result.alarm("ventricular_rhythm").start_s <= 40


def test_steps_never_end_an_alarm():
    result = run_with(moves((40, WALK), (30, RUN)), flutter_in_step(70, 25))
    assert result.alarm("ventricular_rhythm").end_s is None


def test_a_signal_that_comes_and_goes_is_not_a_new_alarm_each_time():
    samples = steady_ecg(200) + motion(200, RATE_HZ, 2) * (clock(200) % 40 > 24)
    _first, relapse, *worse = run(samples).alarms
    assert relapse.kind == "poor_signal" and relapse.start_s < 80 and (relapse.end_s or 200) > 170
    assert all(each.severity > relapse.severity for each in worse)


@pytest.mark.parametrize(("bpm", "height_mv"), [(60, 20), (95, 40), (130, 30)])
@pytest.mark.parametrize("knocks_s", [(24.3, 26.4), (20, 21.3, 22.5, 23.9, 25, 26.4, 27.5)])
def test_knocks_make_no_slow_rate_and_teach_no_qrs_height(bpm, height_mv, knocks_s):
    result = run(steady_ecg(50, bpm) + sum(knock(50, at_s, height_mv) for at_s in knocks_s))
    assert not result.kinds & RHYTHM_ALARMS and not result.of(Notice)
    assert "pause" not in {each.kind for each in result.of(Episode)}
    assert all(each.heart_rate_bpm in (None, pytest.approx(bpm, rel=0.12)) for each in result.windows)


def test_a_slow_rhythm_that_begins_with_a_knock_is_still_alarmed():
    result = run(drawn_ecg(beat_times((20, 75), (30, 30)), 50) + knock(50, 20.2, 30))
    assert result.alarm("bradycardia").start_s <= 38


@pytest.mark.parametrize(("record", "at_s"), [("116", 1354), ("208", 1383)])
def test_an_amplifier_that_recovers_from_a_step_makes_no_pause(data, record, at_s):
    result = run(
        first_channel(data / "mitdb" / record).samples[0, (at_s - 40) * 360 : (at_s + 30) * 360], 360
    )
    assert not result.kinds & RHYTHM_ALARMS
    assert "pause" not in {each.kind for each in result.of(Episode)}


def test_tall_artefact_is_not_learned_as_the_qrs_height(data):
    strip = next(each for each in sport.sport_strips("validation") if each.person.startswith("0315"))
    assert "asystole" not in run(strip.samples[:, : 950 * RATE_HZ], unit="adu").kinds


@pytest.mark.parametrize("frequency_hz", [8.5, 15, 17, 50])
def test_a_signal_generators_sine_is_no_rhythm(frequency_hz):
    result = run(0.1 * np.sin(2 * np.pi * frequency_hz * clock(30)))
    assert not result.kinds & RHYTHM_ALARMS and not any(each.usable for each in result.windows)


@pytest.mark.parametrize("swing", [0.12, 0.2])
def test_deep_sinus_arrhythmia_has_no_premature_beats(swing):
    times_s = [0.5]
    while times_s[-1] < 80:
        times_s.append(times_s[-1] + 0.75 * (1 + swing * np.sin(2 * np.pi * times_s[-1] / 12)))
    beats = run(draw([(each, SINUS) for each in times_s], 80, RATE_HZ) + white_noise(80, 0.01)).beats
    assert {each.kind for each in beats} == {"normal"} and np.mean([each.valid for each in beats]) > 0.95


def test_a_faster_rhythm_after_a_gap_is_sinus():
    samples = np.r_[steady_ecg(30, 62), np.full(2 * RATE_HZ, np.nan), steady_ecg(30, 95)]
    assert "supraventricular" not in {each.kind for each in run(samples).beats}


@pytest.mark.parametrize("name", ["20a_hum_no_heart.edf", "22a_lying_down.edf", "24a_running_steps.edf"])
def test_recordings_that_once_raised_false_alarms(data, name):
    kinds = {each.kind for each in patchwatch.analyze(data / "field3" / name).alarms}
    assert kinds <= {"poor_signal"}
