import gzip

import numpy as np
import pytest

from drivers.errors import ConfigError, InputError
from drivers.files import open_recording
from tests.support.recordings import ecg_mv, table, write_ecg_csv


@pytest.mark.parametrize(
    ("name", "rate_hz", "unit", "channel", "first", "duration_s"),
    [
        ("apple_watch.csv", 513.625, "uV", "column 1", 27.648, 30.0),
        ("movesense.csv", 200, "adu", "Sample", 0, 61.0),
        ("openbci_format_only.txt", 250, "uV", "EXG Channel 0", 61379.36, 10.0),
        ("opensignals_bitalino.txt", 1000, "adu", "A2", 496, 22.35),
        ("polar_ecglogger.csv", 130.166, "mV", "ecg", -0.098, 119.85),
        ("shimmer.csv", 512, "mV", "TEST_EMG_CH1_24BIT_CAL", 5.270432266048464, 9.16),
    ],
)
def test_real_exports_need_no_flags(data, name, rate_hz, unit, channel, first, duration_s):
    recording = open_recording(data / "exports" / name)
    assert (recording.unit, recording.channel_names[0], recording.read(0, 1)[0, 0]) == (unit, channel, first)
    assert (recording.rate_hz, recording.duration_s) == pytest.approx((rate_hz, duration_s), abs=0.005)


def test_polar_sensor_logger_is_timed_by_the_sensor_and_not_the_phone(opened):
    ecg = np.round(ecg_mv(8, 130.2) * 1000).astype(int)
    time_s = np.arange(ecg.size) / 130.2
    phone = [f"2024-03-04T10:00:{n // 73 * 0.55:06.3f}" for n in range(ecg.size)]
    sensor = 599616023456789012 + np.round(time_s * 1e9).astype(int)
    header = "Phone timestamp;sensor timestamp [ns];timestamp [ms];ecg [uV]"
    recording = opened(table(header, phone, sensor, np.round(time_s * 1e3, 6), ecg, delimiter=";"))
    assert (recording.rate_hz, recording.unit, recording.warnings) == (130.2, "uV", [])
    np.testing.assert_array_equal(recording.read(), [ecg])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "the file is empty"),
        (b"\xef\xbb\xbf\r\n \r\n", "the file is empty"),
        (b"time,ecg\n", "the file is empty of samples"),
        (b"time,ecg\n0.000,\n0.004,\n0.008,\n", "the column 'ecg' is empty"),
        (b"time,ecg\nfirst,1\nsecond,2\nthird,1\n", "the column 'time' holds text"),
        (b"PK\x03\x04abc", "a zip archive"),
        (b"%PDF-1.4", "a PDF"),
        (b"<table><tr><td>1</td></tr></table>", "XML or HTML"),
        (bytes(range(256)) * 9, "not text, EDF or BDF"),
        (b"0.5," * 5000, "one sample a row"),
        (gzip.compress(b"ecg\n" + b"1\n2\n" * 999)[:-20], "cannot be read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_recording_is_named(opened, content, message):
    with pytest.raises(InputError, match=message):
        opened(content)


def test_wrong_paths(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        open_recording(tmp_path / "none.csv")
    with pytest.raises(InputError, match="a directory"):
        open_recording(tmp_path)


@pytest.mark.parametrize(
    "hints", [{"rate_hz": 50}, {"rate_hz": np.nan}, {"unit": "kV"}, {"channels": list("1234")}]
)
def test_a_wrong_call(tmp_path, hints):
    with pytest.raises(ConfigError):
        open_recording(write_ecg_csv(tmp_path / "a.csv", 1), **hints)


def test_chunks_and_stretches_hold_the_same_samples(tmp_path):
    recording = open_recording(write_ecg_csv(tmp_path / "a.csv", 5))
    chunks = list(recording.chunks(2))
    assert [(chunk.index, chunk.count) for chunk in chunks] == [(0, 500), (500, 500), (1000, 250)]
    np.testing.assert_array_equal(recording.read(2, 4), chunks[1].samples)
    np.testing.assert_array_equal(recording.read(4, 99), chunks[2].samples)
    assert recording.read(7, 9).shape == (1, 0)
