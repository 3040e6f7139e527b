import functools
import os
import pickle
import subprocess
import sys
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drivers.chunk import Chunk
from drivers.errors import ConfigError, InputError
from monitor.analysis.settings import AnalysisSettings, WindowSettings
from monitor.analysis.stream import snapshot
from monitor.analysis.stream.analyzer import Analyzer, feed_many
from monitor.analysis.stream.warm_up import warm_up
from monitor.model.events import AlarmChange, Gap, Hrv, Segment, Window, WindowShed
from tests.support.signals import RATE_HZ, Run, beat_times, drawn_ecg, run, steady_ecg, white_noise


def eventful():
    """A change of rate, a burst of noise, a gap and an alarm."""
    samples = drawn_ecg(beat_times((25, 70), (20, 160)), 45)
    samples[2000:3000] += white_noise(4, 0.15)
    samples[4100:4420] = np.nan
    return samples


def chunk(samples, index=0, **fields):
    return Chunk(
        **{"samples": np.atleast_2d(samples), "rate_hz": RATE_HZ, "unit": "mV", "index": index, **fields}
    )


def comparable(events):
    return [
        (each.start_s, each.readable, each.acf.tobytes(), each.features.tobytes())
        if isinstance(each, Segment)
        else each
        for each in events
    ]


@functools.cache
def whole():
    return run(eventful())


@given(st.lists(st.integers(0, 45 * RATE_HZ), max_size=60))
def test_chunk_size_changes_nothing(cuts):
    assert comparable(run(eventful(), cuts=cuts).events) == comparable(whole().events)


def test_polarity_changes_nothing():
    assert comparable(run(-eventful()).events) == comparable(whole().events)


@settings(max_examples=15)
@given(
    offset_mv=st.floats(-300, 300),
    sign=st.sampled_from([-1, 1]),
    unit=st.sampled_from([("V", 1e-3), ("mV", 1), ("uV", 1e3), ("adu", 341.0), ("adu", 1e-6)]),
)
def test_offset_and_unit_change_nothing(offset_mv, sign, unit):
    result, reference = run((sign * eventful() + offset_mv) * unit[1], unit=unit[0]), whole()
    assert result.beat_times == pytest.approx(reference.beat_times, abs=1e-4)
    assert [beat.valid for beat in result.beats] == [beat.valid for beat in reference.beats]
    assert result.alarms == reference.alarms
    for window, expected in zip(result.windows, reference.windows, strict=True):
        assert (window.usable, window.noise) == (expected.usable, expected.noise)
        assert window.quality == pytest.approx(expected.quality, abs=0.02 if unit[0] == "adu" else 1e-3)


def test_a_jump_of_the_index_is_the_same_as_nan():
    samples, analyzer = eventful(), Analyzer()
    events = analyzer.feed(chunk(samples[:4100], 7000)) + analyzer.feed(chunk(samples[4420:], 11420))
    assert comparable(events + analyzer.finish()) == comparable(run(samples).events)
    assert Run(events).of(Gap) == [Gap(16.4, 17.68, 320)]
    assert analyzer.duration_s == 45


def test_a_restored_snapshot_goes_on_as_if_nothing_happened():
    samples, analyzer = eventful(), Analyzer()
    events = analyzer.feed(chunk(samples[:8123]))
    restored = Analyzer.restore(analyzer.snapshot())
    events += restored.feed(chunk(samples[8123:], 8123)) + restored.finish()
    assert comparable(events) == comparable(run(samples).events)


def test_a_damaged_or_foreign_snapshot_is_not_restored(tmp_path):
    data = Analyzer().snapshot()
    assert Analyzer.restore(data[:-1]) is None
    assert Analyzer.restore(b"other code" + data[10:]) is None

    class MakesADirectory:
        def __reduce__(self):
            return (tmp_path / "made").mkdir, ()

    body = pickle.dumps(MakesADirectory())
    assert Analyzer.restore(snapshot.fingerprint(None) + zlib.crc32(body).to_bytes(4) + body) is None
    assert not (tmp_path / "made").exists()


def test_shedding_windows_keeps_beats_and_alarms():
    analyzer = Analyzer()
    shed = Run(analyzer.feed(chunk(eventful()), shed=True) + analyzer.finish())
    assert [(each.start_s, each.end_s) for each in shed.of(WindowShed)] == [
        (each.start_s, each.end_s) for each in whole().windows
    ]
    assert (shed.windows, shed.beats, shed.alarms) == ([], whole().beats, whole().alarms)
    assert "tachycardia" in shed.kinds


def test_batching_gives_each_device_its_own_result_and_its_own_error():
    signals = [eventful(), white_noise(20, 1), steady_ecg(31)]
    work = [(Analyzer(), chunk(samples), False) for samples in signals]
    work.insert(1, (Analyzer(), chunk(np.zeros(10), rate_hz=5.0), False))
    results = feed_many(work)
    assert isinstance(results.pop(1), InputError)
    for events, samples in zip(results, signals, strict=True):
        assert comparable(events) == comparable(Analyzer().feed(chunk(samples)))


def test_a_broken_model_fails_only_the_device_that_uses_it(tmp_path):
    (tmp_path / "bilstm.onnx").write_bytes(b"not a model")
    broken, sound = Analyzer(AnalysisSettings(model_dir=tmp_path)), Analyzer()
    error, events = feed_many([(broken, chunk(steady_ecg(11)), False), (sound, chunk(steady_ecg(11)), False)])
    assert isinstance(error, ConfigError)
    assert "bilstm.onnx" in str(error)
    assert any(isinstance(each, Window) for each in events)


def test_the_best_channel_gives_the_verdict_and_the_beats():
    result = run([white_noise(30, 1), steady_ecg(30), np.zeros(30 * RATE_HZ)])
    for window in result.windows:
        assert (window.channel, window.usable) == (1, True)
        assert [each.usable for each in window.channels] == [False, True, False]
        assert window.channels[2].noise == ("flat",)
    expected_s = beat_times((30, 72))
    assert result.beat_times[result.beat_times > 3] == pytest.approx(expected_s[expected_s > 3], abs=0.01)
    assert not result.kinds


@pytest.mark.parametrize(
    ("window", "phase_s", "starts_s"),
    [
        ({"length_s": 5, "hop_s": 2.5}, 0, np.arange(7) * 2.5),
        ({"length_s": 7.5, "hop_s": 6}, 0, [0, 6, 12]),
        ({}, 3, [3, 8]),
    ],
)
def test_window_length_hop_and_phase(window, phase_s, starts_s):
    chosen = AnalysisSettings(window=WindowSettings(**window), window_phase_s=phase_s)
    windows = run(steady_ecg(20), settings=chosen).windows
    assert [each.start_s for each in windows] == list(starts_s)
    assert all(each.usable and each.end_s - each.start_s == chosen.window.length_s for each in windows)


def test_a_verdict_comes_with_its_window_s_last_sample():
    samples, analyzer = steady_ecg(10), Analyzer()
    assert not Run(analyzer.feed(chunk(samples[:-1]))).windows
    assert Run(analyzer.feed(chunk(samples[-1:], samples.size - 1))).windows


def test_the_last_event_is_the_whole_session_s_hrv():
    last = run(steady_ecg(70, 60)).events[-1]
    assert isinstance(last, Hrv)
    assert (last.start_s, last.end_s, last.mean_nn_ms) == (0, 70, pytest.approx(1000, abs=1))
    assert last.rmssd_ms < 2  # the R times are finer than the 4 ms between samples


def test_a_stall_raises_no_data_once_and_data_clears_it():
    analyzer = Analyzer()
    analyzer.feed(chunk(steady_ecg(10)))
    (raised,) = analyzer.stall()
    assert (raised.kind, raised.start_s, analyzer.stall()) == ("no_data", 15, [])
    (cleared,) = Run(analyzer.feed(chunk(steady_ecg(3), 20 * RATE_HZ))).of(AlarmChange)
    assert (cleared.kind, cleared.start_s, cleared.end_s) == ("no_data", 15, 21)


@pytest.mark.parametrize(
    ("later", "complaint"),
    [
        (chunk(np.zeros(10), 5), "10 is next"),
        (chunk(np.zeros(10), 10, rate_hz=500), "new session"),
        (chunk(np.zeros((2, 10)), 10), "new session"),
        (Chunk(samples=np.zeros(10), rate_hz=RATE_HZ, unit="mV", index=10), "channels, samples"),
    ],
)
def test_a_chunk_that_does_not_follow_is_refused(later, complaint):
    analyzer = Analyzer()
    analyzer.feed(chunk(np.zeros(10)))
    with pytest.raises(InputError, match=complaint):
        analyzer.feed(later)


def test_warming_up_leaves_nothing_to_compile():
    warm_up()
    warm_up(on_compiling=lambda: pytest.fail("it compiles again"))


def test_onnxruntime_is_told_not_to_report_usage():
    script = (
        "import os, sys; from monitor.analysis.stream.warm_up import warm_up;"
        "assert 'onnxruntime' not in sys.modules;"
        "warm_up(); print(os.environ['ORT_DISABLE_TELEMETRY'])"
    )
    environment = {name: value for name, value in os.environ.items() if name != "ORT_DISABLE_TELEMETRY"}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment, text=True) == "1\n"


def test_devices_that_take_turns_keep_the_order_of_their_own_chunks():
    signals = {Analyzer(): eventful(), Analyzer(): white_noise(45, 1)}
    work = [
        (analyzer, chunk(samples[at : at + 625], at), False)
        for at in range(0, 45 * RATE_HZ, 625)
        for analyzer, samples in signals.items()
    ]
    turns = []
    results = feed_many(work, turns.append)
    assert turns[:6] == [*signals, None, *signals, None] and turns[-1] is None
    for number, samples in enumerate(signals.values()):
        events = [event for found in results[number::2] for event in found]
        assert comparable(events) == comparable(Analyzer().feed(chunk(samples)))
