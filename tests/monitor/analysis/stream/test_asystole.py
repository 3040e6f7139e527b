"""Asystole, and what looks like it or hides it."""

import numpy as np
import pytest

from benchmarks.analysis import analyse
from drivers.chunk import Chunk
from monitor.analysis.stream.analyzer import Analyzer, inherit, learned_by
from monitor.model.events import Second
from monitor.training.data import corpus, everyday
from tests.support.drawn_ecg import SINUS, VENTRICULAR, draw
from tests.support.signals import RATE_HZ, Run, beat_times, drawn_ecg, run, steady_ecg, white_noise


def arrest(seconds=30):
    return drawn_ecg(beat_times((20, 70)), 20 + seconds)


def knocked(blind_s, seconds):
    """An electrode's step at 20 s, from which the amplifier recovers."""
    samples = drawn_ecg(beat_times((20, 70), (blind_s, 0), (seconds - 20 - blind_s, 70)), seconds)
    samples[20 * RATE_HZ :] += 3 * np.exp(-np.arange((seconds - 20) * RATE_HZ) / RATE_HZ / 3)
    return samples


@pytest.mark.parametrize("blind_s", [6, 15])
def test_an_electrodes_step_says_to_check_the_wearer_and_is_no_asystole(blind_s):
    result = run(knocked(blind_s, 50))
    assert result.kinds == {"poor_signal"}
    assert result.alarms[0].start_s <= 25
    assert "check the wearer" in result.alarms[0].detail


def test_a_real_step_is_no_asystole(data):
    samples = everyday.afpdb_strips(data, "test")["p08"].samples[:, 460 * 128 : 520 * 128]
    assert run(samples, 128).kinds == {"poor_signal"}


@pytest.mark.parametrize("again_s", [None, 9, 17])
def test_asystole_after_a_knock_is_raised_within_twenty_seconds(again_s):
    samples = knocked(40, 60)
    if again_s:
        samples[(20 + again_s) * RATE_HZ :] += 3
    assert run(samples).alarm("asystole").start_s <= (44 if again_s == 17 else 40)


def test_a_knock_that_beats_follow_delays_nothing():
    samples = arrest()
    samples[14 * RATE_HZ :] += 3
    assert run(samples).alarm("asystole").start_s <= 25


@pytest.mark.parametrize(("every_s", "lost", "latest_s"), [(3, 1, 25), (2, 1, 25), (3, 25, 27)])
def test_lost_samples_do_not_hide_asystole(every_s, lost, latest_s):
    samples = arrest()
    samples[np.arange(samples.size) % (every_s * RATE_HZ) < lost] = np.nan
    assert run(samples).alarm("asystole").start_s <= latest_s


def test_asystole_behind_a_link_that_loses_half_is_not_silent():
    samples = arrest()
    samples[20 * RATE_HZ :].reshape(-1, RATE_HZ)[:, : RATE_HZ // 2] = np.nan
    alarm = run(samples).alarms[0]
    assert alarm.start_s <= 28
    assert "Check the wearer" in alarm.detail


def test_asystole_on_a_coarse_converter():
    result = run(np.round(arrest() / 0.08), unit="adu")
    assert result.kinds == {"asystole"}
    assert result.alarm("asystole").start_s <= 25


def test_a_coarse_converter_that_jumps_to_its_rail_is_off():
    counts = np.round(arrest() / 0.08)
    counts[20 * RATE_HZ :] = 127
    assert run(counts, unit="adu").kinds == {"lead_off"}


def test_a_flat_line_that_nothing_explains_says_first_to_check_the_wearer():
    flat = np.r_[steady_ecg(20), np.zeros(10 * RATE_HZ)]
    assert "check the wearer first" in run(flat).alarm("lead_off").detail
    assert "No contact" in run(flat, lead_off=True).alarm("lead_off").detail


@pytest.mark.parametrize("gain", [0.25, 0.1, 0.03])
def test_beats_that_become_small_leave_no_asystole_standing(gain):
    samples = steady_ecg(60)
    samples[20 * RATE_HZ :] *= gain
    result = run(samples)
    assert not result.alarm_between(("asystole",), 35, 60)
    assert result.rates[55] == pytest.approx(72, abs=2)


@pytest.mark.parametrize("p_wave_mv", [0.1, 0.25])
def test_p_waves_alone_are_asystole(p_wave_mv):
    beats = [(at, SINUS if at < 20 else ((-0.17, 0.022, p_wave_mv),)) for at in np.arange(0.5, 50, 0.8)]
    alarm = run(draw(beats, 50, RATE_HZ) + white_noise(50, 0.008)).alarm("asystole")
    assert (alarm.start_s <= 26, alarm.end_s) == (True, None)


@pytest.mark.parametrize("spike_mv", [1, 4])
def test_pacing_spikes_without_capture_are_asystole(spike_mv):
    spike = ((-0.07, 0.002, spike_mv),)
    beats = [(at, spike + VENTRICULAR if at < 20 else spike) for at in np.arange(0.5, 40, 0.856)]
    assert run(draw(beats, 40, 500) + np.tile(white_noise(40, 0.008), 2), 500).alarm("asystole").start_s <= 26


def test_the_qrs_height_carries_asystole_into_a_new_session():
    before = Analyzer()
    before.feed(Chunk(samples=arrest(10)[None], rate_hz=RATE_HZ, unit="mV"))
    quiet = Chunk(samples=white_noise(12, 0.01)[None], rate_hz=RATE_HZ, unit="mV")
    inherit(after := Analyzer(), learned_by(before))
    assert Run(after.feed(quiet)).kinds == {"asystole"}
    assert Run(Analyzer().feed(quiet)).kinds == {"poor_signal"}


def test_p_waves_that_pass_for_beats_in_a_heart_block_give_an_alarm_and_no_rate(data):
    strips = corpus.cinc2015_alarms(data, "train")
    analysis = analyse(next(strip for strip, *_ in strips if strip.person == "b187l"))
    assert analysis.alarm_between(("bradycardia", "poor_signal"), 39, 40)
    seconds = [each for each in analysis.events if isinstance(each, Second) and 25 <= each.time_s <= 37]
    assert seconds and all((each.heart_rate_bpm or 0) < 40 for each in seconds)
    windows = [each for each in analysis.windows if 25 <= each.end_s <= 37]
    assert windows and all((each.heart_rate_bpm or 0) < 40 for each in windows)
