from itertools import pairwise

import pytest

from monitor.analysis.beats.heart_rate import HeartRate


def window_rate(sure_s, suspect_s, ventricular_s=()):
    rate = HeartRate()
    for before_s, time_s in pairwise(sorted([*sure_s, *suspect_s])):
        rate.add(
            time_s,
            time_s - before_s,
            trusted=True,
            suspect=time_s in suspect_s,
            ventricular=time_s in ventricular_s,
        )
    return rate.between(0, 10)


def test_spikes_in_a_steady_rhythm_add_no_beats():
    assert window_rate(range(10), [2.4, 6.5]) == pytest.approx(60)
    assert window_rate([0, 1, 2, 3, 4, 6, 7, 8, 9], [4.6, 5.3]) == pytest.approx(60)


def test_a_sure_early_beat_counts_and_so_does_a_doubtful_one_on_time():
    assert window_rate([*range(10), 4.5], []) == pytest.approx(60 * 10 / 9)
    assert window_rate([0, 1, 2, 3, 5, 6, 7, 8, 9], [4]) == pytest.approx(60)


def test_a_lone_unsure_ventricular_beat_adds_nothing_and_a_run_of_them_counts():
    assert window_rate(range(10), [4.3], ventricular_s=[4.3]) == pytest.approx(60)
    run_s = [4.4, 4.8, 5.2]
    assert window_rate([0, 1, 2, 3, 4, 6, 7, 8, 9], run_s, run_s) == pytest.approx(60 * 11 / 9)


def test_an_irregular_rhythm_keeps_its_doubtful_beats():
    assert window_rate([0, 0.6, 1.8, 2.5, 3.9, 4.9, 5.5, 6.9, 7.9, 9], [4.4]) == pytest.approx(60 * 10 / 9)


@pytest.mark.parametrize(
    ("unsure_s", "doubt", "expected_bpm"), [(4.4, 0.3, None), (4.4, 0.02, 60), (5, 0.3, 60)]
)
def test_a_rate_is_withheld_when_an_unsure_beat_is_out_of_step(unsure_s, doubt, expected_bpm):
    rate = HeartRate()
    for before_s, time_s in pairwise([0, 1, 2, 3, 4, unsure_s, 6, 7, 8, 9]):
        rate.add(time_s, time_s - before_s, trusted=True, doubt=doubt * (time_s == unsure_s))
    assert rate.between(0, 10) == pytest.approx(expected_bpm)


def test_the_unsure_small_beats_of_bigeminy_are_no_guesses():
    rate = HeartRate()
    for before_s, time_s in pairwise([0, 0.6, 2, 2.6, 4, 4.6, 6, 6.6, 8]):
        rate.add(time_s, time_s - before_s, trusted=True, doubt=0.2 * (time_s % 2 == 0))
    assert rate.between(0, 10) == pytest.approx(60)


def test_two_silences_between_bursts_of_noise_are_no_trusted_slow_rate():
    rate = HeartRate()
    for before_s, time_s in pairwise([0, 3, 3.3, 6.3, 6.6]):
        rate.add(time_s, time_s - before_s, trusted=time_s - before_s > 1)
    runs = rate.over_beats(5, newest=1)
    assert runs.lowest_bpm < 40 < runs.lowest_trusted_bpm
