import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from monitor.analysis.beats.detector import BeatDetector, NetworkSeconds
from monitor.analysis.beats.history import KEPT_S
from monitor.analysis.signals import DELAY_S, FLAT, GAP, RATE_HZ, SATURATED
from monitor.analysis.stream.conditioner import condition


@given(st.integers(5, 40), st.integers(0, 10 * RATE_HZ), st.sampled_from([5, 7.5, 10]))
def test_the_history_holds_the_latest_seconds(seconds, back, length_s):
    signal = np.random.default_rng(0).standard_normal((2, seconds * RATE_HZ), "f")
    flags, detector = (signal > 2) * np.uint8(SATURATED), BeatDetector(2)
    samples, scaled = signal.reshape(2, seconds, -1), signal[:, ::2].reshape(2, seconds, -1).copy()
    frames = np.zeros((2, seconds, 32, 5), "f")
    read = NetworkSeconds(samples, flags.reshape(samples.shape), samples, scaled, frames)
    for second in range(seconds):
        detector.next_second(read, second)
    first = max(0, (seconds - 3) * RATE_HZ - back)
    stretch = detector.history.read(1, first / RATE_HZ, first / RATE_HZ + length_s)
    wanted = slice(first, first + int(length_s * RATE_HZ))
    assert np.array_equal(stretch.samples, signal[1, wanted])
    assert np.array_equal(stretch.flags, flags[1, wanted])
    assert stretch.scaled.size == stretch.samples.size // 2
    for start_s in (seconds - KEPT_S - 1, seconds):
        with pytest.raises(IndexError):
            detector.history.read(0, start_s, start_s + 1)


@pytest.mark.parametrize("rate_hz", [100, 130.17, 256, 360, 513.625, 2000])
def test_resampling_keeps_a_tone_and_its_timing(rate_hz):
    samples, flags = condition(7 + np.sin(2 * np.pi * 29 * np.arange(int(20 * rate_hz)) / rate_hz), rate_hz)
    expected = np.sin(2 * np.pi * 29 * (np.arange(samples.size) / RATE_HZ - DELAY_S))
    assert np.abs(samples - expected)[RATE_HZ:].max() < 0.01
    assert not flags.any()


def test_what_the_analysis_rate_cannot_hold_does_not_alias_into_it():
    samples, _ = condition(np.sin(2 * np.pi * 240 * np.arange(5000) / 1000), 1000)
    assert samples[RATE_HZ:].std() < 0.002


def test_flags_mark_gaps_rails_and_frozen_stretches():
    raw = np.random.default_rng(0).standard_normal(20 * RATE_HZ)
    faults = {GAP: (6.0, 6.5, np.nan), SATURATED: (9.2, 9.5, 10), FLAT: (12.7, 14, 0.25)}
    for start_s, end_s, value in faults.values():
        raw[int(start_s * RATE_HZ) : int(end_s * RATE_HZ)] = value
    _, flags = condition(raw, RATE_HZ)
    for bit, (start_s, end_s, _) in faults.items():
        marked_s = np.flatnonzero(flags & bit) / RATE_HZ - DELAY_S
        assert (marked_s[0], marked_s[-1]) == pytest.approx((start_s, end_s), abs=0.02)
        assert marked_s.size == pytest.approx((end_s - start_s) * RATE_HZ, abs=3)
