import base64
import json
import struct
import tempfile
import tracemalloc
import zlib
from dataclasses import replace
from typing import get_args

import numpy as np
import pytest

from drivers.errors import InputError
from monitor.analysis.recording.acf_graph import segment_acf
from monitor.analysis.signals import RATE_HZ
from monitor.model import events as e
from monitor.result import EventLog, Grade, Result, Summary, spool, tables
from tests.support.drawn_ecg import sinus_ecg

NOISY = e.ChannelVerdict(False, 2.0**-30, ("muscle", "powerline"), (e.NoiseSpan("muscle", 1.5, 4.0),), 50.0)
CLEAR = e.ChannelVerdict(True, 0.75, ("baseline_wander",), (e.NoiseSpan("baseline_wander", 0.0, 10.0),))
WINDOW = e.Window(0.0, 10.0, 74.125, 1, (NOISY, CLEAR))
EVENTS = [
    e.Beat(0.21437, False, None),
    e.Second(1.0, None, 0),
    e.Beat(1.0, True, 0.75),
    e.AlarmChange("tachycardia", 3.0, None, "152 bpm"),
    e.AlarmChange("lead_off", 2.0, None, "Prüfen"),
    e.Segment(0.0, 5.0, 1.0, np.arange(4, dtype=np.float32), np.float32([1, 2, 3])),
    WINDOW,
    e.AlarmChange("lead_off", 2.0, 11.0),
    e.Gap(11.0, 12.0, 360),
    e.WindowShed(5.0, 15.0),
    e.Notice("check the unit"),
    e.Notice("check the unit"),
    e.Hrv(0.0, 10.0, 0.5, None, None, None, None, None, None),
    e.Hrv(0.0, 15.0, 0.5, 800.0, 41.5, float("inf"), None, None, None),
]
GRADE = Grade(0.0, 15.0, "clean", 0.02, {"a": 0.5})
SUMMARY = Summary(((5.0, 10.0),), np.float32([0.25]), GRADE, (GRADE,))

# Written by the first release. Every later one must read them.
FORMAT_1_LOG = base64.b64decode(
    "UFdFTAEBHQAAAAAAAAAAAAAAAAAAAAAAJEAAQJRCAQAAQD8BAAECAhoAAAAAAACAMAYAAABIQgEAAQAAQD8BAAAAwH8BAAMmAAAA"
    "AAAAAAAA+D8AAAAAAAAQQAEAAAAAAAAAAAAAAAAAAAAAJEAAAQEEEAAAAAAAAAAAABRAAAAAAAAALkAFGgAAAKorn+V5cMs/AAAA"
    "wH8AAAAAAADwPwEAAEA/Bg0AAAAAAAAAAADwPwAAwH8AB1gAAAAAAAAAAAAAAAAAAAAAACRAAAAAPwAAwH8AAMB/AADAfwAAwH8A"
    "AMB/AADAfwAAAAAAAAAAAAAAAAAALkAAAAA/AABIRAAAJkIAAIB/AADAfwAAwH8AAMB/CCIAAAAAAAAAAAAAAAAAAAAAABRAAACA"
    "PwAAgD8AAABAAABAQAQACRAAAAAAAAAAAACAPwAAAEAAAEBAChgAAAAAAAAAAAAmQAAAAAAAAChAaAEAAAAAAAALPwAAAAMAAAAA"
    "AAAIQAAAAAAAAPh/BwAAAAQAAAAAAAAAQAAAAAAAAPh/BwAAAAQAAAAAAAAAQAAAAAAAACZAAAAAAAwOAAAAMTUyIGJwbVByw7xm"
    "ZW4NCAAAAA4AAAAOAAAADhwAAABjaGVjayB0aGUgdW5pdGNoZWNrIHRoZSB1bml0nf1DMw=="
)
FORMAT_1_SUMMARY = base64.b64decode(
    "UFdTTQF4AatWSiwqSU1LTC4pVrJSiI421TPQUTA00DOIjdVRUEovSkxJBYpXKxWXANXFg9QA5YAyqXkpYJ4hWINSTmJSag5QUik5"
    "JzUxTwmooCA+Lz+zuBKiwQgokJaaWFJalAoyolopESxuWlsLsyQ+qTI+I7+0CCgeTTvbYmu5GBga7ADxAkYn"
)


def result_of(*logs, summary=SUMMARY):
    return Result(logs, source="100.hea", rate_hz=360.0, duration_s=15.0, unit="mV", summary=summary)


def test_format_1_gives_the_documented_json():
    result = result_of(EventLog.from_bytes(FORMAT_1_LOG), summary=Summary.from_bytes(FORMAT_1_SUMMARY))
    spans = [{"kind": "baseline_wander", "start_s": 0, "end_s": 10}]
    best = {"usable": True, "quality": 0.75, "noise": ["baseline_wander"], "noise_spans": spans}
    other = {
        "usable": False,
        "quality": 9.31323e-10,
        "noise": ["muscle", "powerline"],
        "mains_hz": 50,
        "noise_spans": [{"kind": "muscle", "start_s": 1.5, "end_s": 4}],
    }
    no_figures = dict.fromkeys(
        ("mean_nn_ms", "sdnn_ms", "rmssd_ms", "pnn50_pct", "lf_ms2", "hf_ms2", "reason")
    )
    grade = {"label": "clean", "p_noisy": 0.02, "features": {"a": 0.5}}
    assert result.to_dict() == {
        "schema": 1,
        "source": "100.hea",
        "sample_rate_hz": 360,
        "duration_s": 15,
        "unit": "mV",
        "channel_names": [],
        "finished": True,
        "windows": [
            {"start_s": 0, "end_s": 10, "heart_rate_bpm": 74.1, **best}
            | {"channel": 1, "channels": [other, {**best, "mains_hz": None}]}
            | dict.fromkeys(("atrial_fibrillation", "activity", "posture", "breathing_rate_per_min"))
        ],
        "shed_windows": [{"start_s": 5, "end_s": 15}],
        "beats": [
            {"time_s": 0.2144, "valid": False, "rr_s": None, "kind": None},
            {"time_s": 1, "valid": True, "rr_s": 0.75, "kind": None},
        ],
        "episodes": [],
        "rhythm": None,
        "alarms": [
            {"kind": "lead_off", "start_s": 2, "end_s": 11, "detail": "Prüfen"},
            {"kind": "tachycardia", "start_s": 3, "end_s": None, "detail": "152 bpm"},
        ],
        "gaps": [{"start_s": 11, "end_s": 12, "samples": 360}],
        "hrv": {
            "start_s": 0,
            "end_s": 15,
            "beat_share": 0.5,
            **no_figures,
            "mean_nn_ms": 800,
            "sdnn_ms": 41.5,
        },
        "hrv_trend": [{"start_s": 0, "end_s": 10, "beat_share": 0.5, **no_figures}],
        "artefacts": [{"start_s": 5, "end_s": 10}],
        "grade": grade,
        "grade_by_hour": [{"start_s": 0, "end_s": 15, **grade}],
        "warnings": ["check the unit"],
    }
    assert result.summary.weights.tolist() == [0.25]


def test_how_the_events_are_cut_into_logs_makes_no_difference():
    apart = result_of(*(EventLog.from_bytes(EventLog([event]).to_bytes()) for event in EVENTS), EventLog())
    assert apart.to_dict() == result_of(EventLog(EVENTS)).to_dict()
    assert list(apart.iter_windows()) == [WINDOW]
    assert apart.segments.tolist() == [(0, 5, 1, 1, 2, 3, 4)]
    assert apart.noise_spans["end_s"].tolist() == [10]
    assert (apart.hrv.sdnn_ms, apart.hrv.lf_ms2) == (41.5, None)


def test_every_kind_has_a_stored_code():
    assert set(tables.NOISE_CODES) == set(e.NOISE_KINDS)
    assert set(tables.ALARM_CODES) == set(get_args(e.AlarmKind))


def test_format_2_keeps_rhythm_and_movement():
    window = replace(WINDOW, atrial_fibrillation=True, activity="walking", posture="upright")
    events = [
        *(e.Beat(float(n), False, None, kind) for n, kind in enumerate(e.BEAT_KINDS)),
        *(e.Second(float(n), None, 0, (), rhythm) for n, rhythm in enumerate((None, *get_args(e.Rhythm)))),
        *(window, WINDOW),
        replace(EVENTS[-2], reason="atrial_fibrillation"),
    ]
    result = result_of(EventLog.from_bytes(EventLog(events).to_bytes()))
    document = result.to_dict()
    assert result.beats["kind"].tolist() == [beat["kind"] for beat in document["beats"]] == [*e.BEAT_KINDS]
    assert result.seconds["rhythm"].tolist() == ["", *get_args(e.Rhythm)]
    assert list(result.iter_windows()) == [window, WINDOW]
    np.testing.assert_array_equal(result.windows["atrial_fibrillation"], [1, np.nan])
    assert [document["windows"][0][key] for key in ("atrial_fibrillation", "activity", "posture")] == [
        True,
        "walking",
        "upright",
    ]
    assert result.hrv.reason == document["hrv"]["reason"] == "atrial_fibrillation"


def test_the_rhythm_is_summed_up_over_readable_time(monkeypatch):
    monkeypatch.setattr(spool, "_ROWS_AT_A_TIME", 3)
    events = [
        *(e.Window(10.0 * n, 10.0 * n + 10, None, 0, (NOISY if n < 2 else CLEAR,)) for n in range(10)),
        *(e.Beat(time_s, False, None, "ventricular") for time_s in (60, 60.25, 60.5, 70, 70.5, 71, 71.5)),
        e.Beat(80.0, True, None, "normal"),
        e.Episode("atrial_fibrillation", 0.0, None),
        e.Episode("atrial_fibrillation", 0.0, 45.0),
        e.Episode("ventricular_run", 60.0, 60.5),
        e.Episode("ventricular_run", 70.0, 71.5),
        e.Episode("pause", 71.5, 80.0),
        e.Episode("atrial_fibrillation", 85.0, None),
    ]
    document = Result([EventLog(events)], source="", rate_hz=250, duration_s=100).to_dict()
    assert [episode["end_s"] for episode in document["episodes"]] == [45, 60.5, 71.5, 80, None]
    assert document["rhythm"] == {
        "readable_share": 0.8,
        "beats": {"normal": 1, "supraventricular": 0, "ventricular": 7, "paced": 0, "unknown": 0},
        "atrial_fibrillation_share": 0.5,
        "longest_pause_s": 8.5,
        "longest_run": {"start_s": 70, "end_s": 71.5, "beats": 4, "rate_bpm": 120},
        "fastest_run": {"start_s": 60, "end_s": 60.5, "beats": 3, "rate_bpm": 240},
    }


def test_an_open_session_has_no_artefacts_grade_or_whole_hrv():
    document = result_of(EventLog(EVENTS), summary=None).to_dict()
    assert [document[key] for key in ("finished", "artefacts", "grade", "hrv")] == [False, [], None, None]
    assert len(document["hrv_trend"]) == 2


def test_a_session_without_events_can_be_finished():
    result = result_of(summary=None)
    stored = Summary.from_bytes(result.finish().to_bytes())
    assert (stored.grade, stored.artefacts, result.hrv, result.windows.size) == (None, (), None, 0)


def test_a_readable_dangerous_rhythm_is_no_artefact():
    time_s = np.arange(5 * RATE_HZ) / RATE_HZ
    usual, odd = (segment_acf(np.float32(x)) for x in (sinus_ecg(5, RATE_HZ), 3 * np.sin(30 * time_s)))
    segments = [
        e.Segment(
            5.0 * n, 5.0 * n + 5, 0.6 if n >= 22 else 1.0, odd if n >= 22 else usual, np.zeros(3, np.float32)
        )
        for n in range(24)
    ]

    def artefacts(*alarms):
        return (
            Result([EventLog([*segments, *alarms])], source="", rate_hz=250, duration_s=120)
            .finish()
            .artefacts
        )

    assert artefacts() == ((110, 120),)
    assert artefacts(e.AlarmChange("ventricular_rhythm", 114.0, None)) == ()


def test_a_figure_too_large_to_store_is_absent():
    assert result_of(EventLog([replace(EVENTS[-1], lf_ms2=1e60)])).hrv.lf_ms2 is None


def test_damage_and_newer_formats_are_named():
    for damaged in (b"", FORMAT_1_LOG[:-9], FORMAT_1_LOG[:40] + b"?" + FORMAT_1_LOG[41:]):
        with pytest.raises(InputError, match="damaged"):
            EventLog.from_bytes(damaged)
    with pytest.raises(InputError, match="damaged"):
        Summary.from_bytes(FORMAT_1_SUMMARY[:-3])
    for kind, data in ((EventLog, FORMAT_1_LOG), (Summary, FORMAT_1_SUMMARY)):
        with pytest.raises(InputError, match="newer release"):
            kind.from_bytes(data[:4] + b"\4" + data[5:])


def test_a_table_from_a_later_release_is_passed_over():
    body = FORMAT_1_LOG[:-4] + struct.pack("<BI", 200, 3) + b"new"
    assert (
        EventLog.from_bytes(body + struct.pack("<I", zlib.crc32(body))).to_bytes()
        == EventLog.from_bytes(FORMAT_1_LOG).to_bytes()
    )


def long_result(minutes):
    logs = (EventLog(e.Beat(60.0 * minute + n, True, 1.0) for n in range(60)) for minute in range(minutes))
    return Result(logs, source="long", rate_hz=250, duration_s=60.0 * minutes)


@pytest.mark.parametrize("disk", ["free", "full"])
def test_a_long_result_is_whole_and_streams_as_strict_json(monkeypatch, disk):
    def no_space(**_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(spool, "_IN_MEMORY_BYTES", 5000)
    if disk == "full":
        monkeypatch.setattr(tempfile, "TemporaryFile", no_space)
    result = long_result(100)
    result.add(EventLog(EVENTS[3:]))
    np.testing.assert_array_equal(result.beats["time_s"], np.arange(6000))
    assert json.loads("".join(result.iter_json()), parse_constant=pytest.fail) == result.to_dict()


def test_memory_does_not_grow_with_the_session(monkeypatch):
    monkeypatch.setattr(spool, "_IN_MEMORY_BYTES", 5000)
    monkeypatch.setattr(spool, "_ROWS_AT_A_TIME", 256)
    peaks = []
    for minutes in (20, 200):
        tracemalloc.start()
        sum(map(len, long_result(minutes).iter_json()))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]
