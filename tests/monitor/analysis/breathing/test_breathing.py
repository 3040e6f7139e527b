"""The breathing rate: right where the beats show one, and absent everywhere else."""

import numpy as np
import pytest

import patchwatch
from monitor.training.data.breaths import breathing_records, marked_rate_per_min
from monitor.web.report import render_report
from tests.support.drawn_ecg import motion
from tests.support.signals import RATE_HZ, drawn_ecg, run, steady_ecg

SECONDS = 70


def breathing_ecg(per_min, bpm=75, size=0.06, intervals=0.04):
    def breath(time_s):
        return np.sin(2 * np.pi * per_min / 60 * time_s)

    times_s = [0.5]
    while times_s[-1] < SECONDS:
        times_s.append(times_s[-1] + 60 / bpm * (1 + intervals * breath(times_s[-1])))
    samples = drawn_ecg(np.array(times_s[:-1]), SECONDS)
    return samples * (1 + size * breath(np.arange(samples.size) / RATE_HZ))


def rates(result, from_s=35):
    return [each.breathing_rate_per_min for each in result.windows if each.end_s >= from_s]


@pytest.mark.parametrize(("per_min", "bpm"), [(6, 60), (10, 55), (15, 75), (24, 80), (36, 110)])
def test_slow_and_fast_breathing(per_min, bpm):
    assert rates(run(breathing_ecg(per_min, bpm))) == pytest.approx([per_min] * 8, abs=1.5)


@pytest.mark.parametrize("absent", ["size", "intervals"])
def test_either_sign_of_breathing_is_enough(absent):
    assert rates(run(breathing_ecg(16, **{absent: 0}))) == pytest.approx([16] * 8, abs=1.5)


def test_unit_polarity_and_chunk_size_change_nothing():
    samples = breathing_ecg(18)
    expected = rates(run(samples))
    assert rates(run(samples, cuts=range(77, samples.size, 333))) == expected
    assert rates(run(-800 * samples + 2000, unit="adu")) == pytest.approx(expected, abs=0.2)


def test_it_is_absent_at_first_without_breaths_in_noise_and_in_hard_exercise():
    assert run(breathing_ecg(15)).windows[1].breathing_rate_per_min is None
    for samples in (
        steady_ecg(SECONDS),
        breathing_ecg(15) + motion(SECONDS, RATE_HZ, 1),
        breathing_ecg(30, 170),
    ):
        assert set(rates(run(samples))) == {None}


def test_the_last_rate_does_not_outlive_the_beats():
    samples = breathing_ecg(15)
    samples[45 * RATE_HZ :] = np.nan
    assert set(rates(run(samples), from_s=55)) == {None}


def test_it_is_stored_and_is_in_the_json():
    result = patchwatch.analyze(breathing_ecg(15), rate_hz=RATE_HZ, unit="mV")
    entries = result.to_dict()["windows"]
    assert entries[0]["breathing_rate_per_min"] is None
    assert entries[-1]["breathing_rate_per_min"] == pytest.approx(15, abs=1)
    assert (
        result.windows["breathing_rate_per_min"][-1] == list(result.iter_windows())[-1].breathing_rate_per_min
    )


def test_the_report_draws_it_only_where_there_is_one():
    for samples, is_drawn in ((breathing_ecg(15), True), (steady_ecg(SECONDS), False)):
        result = patchwatch.analyze(samples, rate_hz=RATE_HZ, unit="mV")
        page = render_report(result, lambda start_s, end_s: np.zeros((1, round((end_s - start_s) * RATE_HZ))))
        assert ('id="breathing"' in page) == is_drawn


def test_marked_breaths_of_validation_people(data):
    right = []
    for _, strip, breaths_s in breathing_records(data, "validation")[::2]:
        for window in run(strip.samples, strip.rate_hz).windows[6:]:
            if marked := marked_rate_per_min(breaths_s, window.end_s):
                found = window.breathing_rate_per_min
                right.append(np.nan if found is None else abs(found - marked) <= 3)
    assert np.isfinite(right).mean() > 0.6 and np.nanmean(right) > 0.9
