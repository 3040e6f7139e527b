"""Stamps that are the sampling times, against stamps that are arrival times."""

import numpy as np
import pytest

from drivers.files.text import kept
from tests.support.drawn_ecg import sinus_ecg
from tests.support.recordings import ecg_mv, table

FINE = sinus_ecg(22, 5000)
RANDOM = np.random.default_rng(3).random(20_000)
SWELL = np.sin(np.arange(20_000) / 150)

STEPS_S = {
    "two steps": np.where(RANDOM < 0.35 + 0.3 * SWELL, 0.008, 0.006),
    "any step": 0.002 + 0.005 * RANDOM,
    "half are double": np.where(RANDOM < 0.5, 0.004, 0.008),
    "now and then slow": np.where(RANDOM < 0.1, 0.007, 0.004),
    "a logger that stops to write": np.where(np.arange(20_000) % 200, 0.004, 0.0066),
    "fast": 0.001 + 0.0005 * RANDOM,
    "wandering clock": 0.004 + 0.0004 * SWELL,
    "two rates": np.where(np.arange(20_000) < 2500, 0.004, 0.005),
}


def truth(time_s):
    return np.interp(time_s, np.arange(FINE.size) / 5000, FINE)


def sampled(name):
    time_s = np.r_[0, np.cumsum(STEPS_S[name])]
    time_s = time_s[time_s < 20]
    return time_s, np.round(truth(time_s) + np.random.default_rng(0).normal(0, 0.005, time_s.size), 4)


def error_mv(recording):
    samples = recording.read()[0]
    return np.abs(samples - truth(np.arange(samples.size) / recording.rate_hz))


@pytest.mark.parametrize("name", STEPS_S)
def test_samples_are_put_at_their_times(opened, name):
    time_s, ecg = sampled(name)
    recording = opened(table("t_us,ecg", np.round(time_s * 1e6).astype(int), ecg))
    assert "resampled" in recording.read_as
    assert recording.duration_s == pytest.approx(20, abs=0.02)
    assert error_mv(recording).max() < 0.05


def test_a_wandering_clock_in_whole_milliseconds_and_without_names(opened):
    time_s, ecg = sampled("wandering clock")
    assert error_mv(opened(table("", np.round(time_s, 3), ecg))).max() < 0.05


@pytest.mark.parametrize("name", ["two steps", "any step", "now and then slow"])
def test_the_same_stamps_on_evenly_taken_samples_are_arrival_times(opened, name):
    time_s, _ = sampled(name)
    rate_hz = (time_s.size - 1) / time_s[-1]
    ecg = ecg_mv(21, rate_hz)[: time_s.size]
    recording = opened(table("time,ecg", np.round(time_s, 6), ecg))
    samples = recording.read()[0]
    np.testing.assert_array_equal(samples, ecg)


def test_a_gap_a_garbled_stamp_and_the_size_of_pieces(opened, monkeypatch):
    time_s, ecg = sampled("two steps")
    is_kept = (time_s < 8) | (time_s > 11)
    time_s[300] = 1e5
    text = table("time,ecg", np.round(time_s[is_kept], 6), ecg[is_kept])
    whole = opened(text)
    errors = error_mv(whole)
    assert np.nanmax(errors) < 0.05
    assert np.flatnonzero(np.isnan(errors))[[0, -1]] / whole.rate_hz == pytest.approx([8, 11], abs=0.015)
    monkeypatch.setattr(kept, "_PIECE_ROWS", 700)
    np.testing.assert_allclose(opened(text).read(), whole.read(), atol=1e-9)


@pytest.mark.parametrize("rate_hz", [360, 512, 720, 1024, 1500])
@pytest.mark.parametrize("scale", [1, 1000])
def test_rounded_stamps_need_no_name_and_change_no_sample(opened, rate_hz, scale):
    ecg = ecg_mv(5, rate_hz)
    stamps = [f"{value:g}" for value in np.round(np.arange(ecg.size) / rate_hz, 3) * scale]
    if scale == 1000 and rate_hz > 1000:  # these look like a count, so they need their name
        recording = opened(table("ms,ecg", stamps, ecg))
    else:
        recording = opened(table("", stamps, ecg))
    assert recording.rate_hz == rate_hz
    np.testing.assert_array_equal(recording.read(), [ecg])


def test_the_boards_clock_is_preferred_to_the_hosts(opened):
    ecg = ecg_mv()
    board = np.arange(ecg.size) * 4
    host = board + np.random.default_rng(0).integers(0, 2, ecg.size)
    assert "'board_ms'" in opened(table("host_ms,board_ms,ecg", host, board, ecg)).read_as


@pytest.mark.parametrize(("step_ms", "scatter_ms"), [(4, 0.3), (7, 0.5), (1.1, 0.05), (0.6, 0.02)])
def test_a_loop_that_wanders_and_scatters_under_stamps_in_whole_milliseconds(opened, step_ms, scatter_ms):
    steps_ms = step_ms * (1 + 0.2 * SWELL) + np.random.default_rng(1).normal(0, scatter_ms, SWELL.size)
    time_ms = np.r_[0, np.cumsum(steps_ms)]
    time_ms = time_ms[time_ms < 20_000]
    recording = opened(table("ms,ecg", np.round(time_ms).astype(int), np.round(truth(time_ms / 1e3), 3)))
    assert error_mv(recording).max() < 0.12
