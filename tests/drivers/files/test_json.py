"""JSON logs and documents."""

import gzip
import json

import numpy as np
import pytest

from drivers.errors import InputError
from tests.support.recordings import ecg_mv

ECG = np.round(ecg_mv(12) * 1000).astype(int).tolist()
SWAY = np.round(900 * np.sin(np.arange(len(ECG)) / 40)).astype(int).tolist()
FIRSTS = range(0, len(ECG), 50)
MS = 1_700_000_000_000


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def packet(first, **more):
    return {"ts": MS + 4 * first, "ecg": ECG[first : first + 50], **more}


def polar_recorder(first):
    about = {"phoneTimestamp": MS + 4 * first + first % 7 * 9, "deviceId": "A1B2", "recordingName": "run"}
    stamps = [6 * 10**17 + n * 4_000_000 for n in range(first, first + 50)]
    yield about | {
        "dataType": "ECG",
        "data": [{"timeStamp": t, "voltage": v} for t, v in zip(stamps, ECG[first:], strict=False)],
    }
    yield about | {
        "dataType": "ACC",
        "data": [{"timeStamp": t, "x": t % 7, "y": 3, "z": 990} for t in stamps * 2],
    }
    yield about | {"dataType": "HR", "data": [{"hr": 70 + first % 3, "rrsMs": [850], "contactStatus": True}]}


def sensor_logger(first):
    about = {
        "clientId": "me",
        "deviceId": "A1B2",
        "sessionId": 7,
        "timeStamp": MS + 4 * first + first % 7 * 9,
    }
    yield about | {
        "sampleRate": 250,
        "sensorTimeStamp": 6 * 10**17 + first * 4_000_000,
        "ecg": ECG[first : first + 50],
    }
    yield about | {"hr": 70 + first % 3, "rr": [850, 860]}


PACKETS = [packet(first) for first in FIRSTS]
ROWS = [{"t": n / 250, "ecg_uV": value} for n, value in enumerate(ECG)]
LOGS = {
    "a packet a line": (lines(PACKETS), "adu"),
    "under a header": (
        "// rest\n" + lines([{"fs": 250, "unit": "uV"}, *({"ecg": one["ecg"]} for one in PACKETS)]),
        "uV",
    ),
    "a unit now and then": (
        lines(packet(n, unit=[None, "uV", "UV "][n % 3], type=["ecg", "ECG"][n % 100 > 0]) for n in FIRSTS),
        "uV",
    ),
    "gzipped": (gzip.compress(lines(PACKETS).encode()), "adu"),
    "a list of packets": (json.dumps(PACKETS, indent=1), "adu"),
    "a list never closed": (json.dumps(PACKETS)[:-1], "adu"),
    "a sample a line": (lines(ROWS), "uV"),
    "a list of samples": (json.dumps({"name": "x", "rows": ROWS}), "uV"),
    "numbers in quotes": (lines({name: str(value) for name, value in row.items()} for row in ROWS), "uV"),
    "dates": (
        lines({"at": "", "time": f"2024-03-04T10:00:{row['t']:06.3f}Z", "v": row["ecg_uV"]} for row in ROWS),
        "adu",
    ),
    "pairs": (json.dumps([list(row.values()) for row in ROWS]), "adu"),
    "by key": (json.dumps({"ecg": {MS + 4 * n: value for n, value in enumerate(ECG)}}), "adu"),
    "numbers in a text": (json.dumps({"fs": 250, "ecg": ",".join(map(str, ECG))}), "adu"),
    "twice running": (lines([*PACKETS[:20], *PACKETS[19:]]), "adu"),
    "a document": (json.dumps({"meta": {"fs": 250, "unit": "uV", "ecg_gain": 6}, "samples": ECG}), "uV"),
    "columns": (
        json.dumps({"time": [row["t"] for row in ROWS], "ppg": SWAY, "ecg": ECG, "rr": [1, 2]}),
        "adu",
    ),
    "a rate for each": (json.dumps({"ecg": {"fs": 250, "v": ECG}, "ppg": {"fs": 500, "v": SWAY * 2}}), "adu"),
    "rates side by side": (json.dumps({"ecg_fs": 250, "ppg_fs": 500, "ecg": ECG, "ppg": SWAY * 2}), "adu"),
    "types in turn": (
        lines(
            {"type": kind, "ts": MS + 4 * n, "data": one[n : n + 50]}
            for n in FIRSTS
            for kind, one in (("ppg", SWAY), ("ecg", ECG))
        ),
        "adu",
    ),
    "after topics": (
        "".join(
            f"me/{kind} " + lines([{"ts": MS + 4 * n, "data": one[n : n + 50]}])
            for n in FIRSTS
            for kind, one in (("ppg", SWAY), ("ecg", ECG))
        ),
        "adu",
    ),
    "JSON in a text": (lines({"topic": "a/b", "payload": json.dumps(one)} for one in PACKETS), "adu"),
    "late and repeated": (
        lines(PACKETS[n] for n in [*range(9), 10, 9, *range(11, 30), *range(28, 60)]),
        "adu",
    ),
    "Polar Recorder": (lines(one for first in FIRSTS for one in polar_recorder(first)), "uV"),
    "Polar Sensor Logger": (lines(one for first in FIRSTS for one in sensor_logger(first)), "uV"),
}


@pytest.mark.parametrize("form", LOGS)
def test_any_shape_gives_the_same_samples(opened, form):
    content, unit = LOGS[form]
    recording = opened(content, "log.txt")
    assert (recording.rate_hz, recording.unit, recording.warnings) == (250, unit, [])
    np.testing.assert_array_equal(recording.read(), [ECG])


@pytest.mark.parametrize("kept", [30, 60, -2])
def test_a_broken_line_is_a_gap_and_is_named(opened, kept):
    text = lines(PACKETS).splitlines()
    text[20] = text[20][:kept]
    recording = opened("\n".join(text))
    assert recording.warnings == ["unreadable JSON records: 1, the first in line 21"]
    np.testing.assert_array_equal(recording.read()[0], np.where(np.arange(len(ECG)) // 50 == 20, np.nan, ECG))


def test_a_packet_counter_shows_a_loss_without_any_time(opened):
    text = lines({"seq": n // 50, "fs": 250, "ecg": ECG[n : n + 50]} for n in FIRSTS if n != 1000)
    np.testing.assert_array_equal(
        opened(text).read()[0], np.where(np.arange(len(ECG)) // 50 == 20, np.nan, ECG)
    )


def test_null_keeps_its_place(opened):
    samples = opened(json.dumps({"fs": 250, "ecg": [*ECG[:900], None, *ECG[901:]]})).read()[0]
    assert np.flatnonzero(np.isnan(samples)).tolist() == [900]


def test_lists_of_channels(opened):
    pairs = [[value, 300 - value] for value in ECG]
    for text in (
        lines({"t": n / 250, "ecg": pair} for n, pair in enumerate(pairs)),
        lines({"t": n / 250, "ecg": pairs[n : n + 50]} for n in FIRSTS),
        lines({"t": n / 250, "ecg": np.transpose(pairs[n : n + 50]).tolist()} for n in FIRSTS),
    ):
        np.testing.assert_array_equal(opened(text).read(), np.transpose(pairs))


def test_two_devices_are_never_mixed(opened):
    other = [-value for value in ECG]
    text = lines(
        one
        for n in FIRSTS
        for one in (packet(n, device="left"), packet(n, device="right", ecg=other[n : n + 50]))
    )
    assert opened(text).warnings == ["left is analysed, and not right: choose with --channel"]
    np.testing.assert_array_equal(opened(text).read(), [ECG])
    np.testing.assert_array_equal(opened(text, channels=["right"]).read(), [other])


def test_whole_recordings_are_kept_apart(opened):
    recording = opened(
        json.dumps([{"date": f"2024-0{n}-04 10:00:00", "fs": 250, "ecg": ECG} for n in (1, 5)])
    )
    assert "holds 2 recordings" in recording.warnings[0]
    np.testing.assert_array_equal(recording.read(), [[*ECG, np.nan, *ECG]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (json.dumps({"ecg": ECG}), "give --rate"),
        (json.dumps(ECG), "give --rate"),
        (json.dumps({"fs": 250, "ppg": SWAY}), "no ECG among ppg"),
        (json.dumps({"fs": 250, "ecg": ECG})[:-99], "broken or cut short in line 1"),
        ('{"name": "x"}', "empty of samples"),
        ('{"a":' * 100_000, "nested too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_what_cannot_be_read_is_named(opened, content, message):
    with pytest.raises(InputError, match=message):
        opened(content, "a.json")
