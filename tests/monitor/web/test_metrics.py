import subprocess
from dataclasses import replace
from math import inf, nan

import pytest
from prometheus_client.parser import text_string_to_metric_families

from monitor.model.events import Second
from monitor.model.wearers import Wearer
from monitor.web.metrics import metric_families
from tests.support.statuses import alarm, status, view_of
from tests.support.system import program


def render_metrics(view):
    return b"".join(metric_families(view))


def scrape(*devices, **health):
    families = text_string_to_metric_families(render_metrics(view_of(*devices, **health)).decode())
    return {
        (sample.name.removeprefix("patchwatch_"), *sample.labels.values()): sample.value
        for family in families
        for sample in family.samples
    }


def names(series, device):
    return {key[0] for key in series if device in key}


def test_a_breathing_rate_is_given_only_while_there_is_one():
    without = status()
    breathing = replace(without, window=replace(without.window, breathing_rate_per_min=14.5))
    assert scrape(breathing)["breathing_rate_per_min", "p1"] == 14.5
    for device in (without, replace(breathing, live=False)):
        assert "breathing_rate_per_min" not in names(scrape(device), "p1")


def test_the_contract_s_names_carry_the_view_s_numbers():
    series = scrape(status(alarms=(alarm("tachycardia", state="acknowledged"), alarm("fall", late=True))))
    expected = {
        ("heart_rate_bpm", "p1"): 72.5,
        ("signal_quality_ratio", "p1"): 0.97,
        ("signal_usable", "p1"): 1,
        ("noise_present", "p1", "powerline"): 1,
        ("noise_present", "p1", "muscle"): 0,
        ("alarm_active", "p1", "tachycardia"): 1,
        ("alarm_acknowledged", "p1", "tachycardia"): 1,
        ("alarm_active", "p1", "asystole"): 0,
        ("alarm_active", "p1", "fall"): 1,
        ("data_age_seconds", "p1"): 0.25,
        ("samples_total", "p1"): 25_000,
        ("samples_lost_total", "p1"): 125,
        ("windows_total", "p1"): 19,
        ("hrv_rmssd_seconds", "p1"): 0.04,
        ("battery_ratio", "p1"): 0.8,
        ("messages_rejected_total", "json"): 3,
        ("verdict_latency_seconds_bucket", "1.0"): 18,
        ("verdict_latency_seconds_bucket", "+Inf"): 19,
        ("verdict_latency_seconds_count",): 19,
        ("verdict_latency_seconds_sum",): 4.5,
    }
    assert {key: series[key] for key in expected} == pytest.approx(expected)


def test_a_device_that_is_not_live_shows_no_reading_but_keeps_its_alarms():
    series = scrape(status(live=False, alarms=(alarm("asystole"),)))
    readings = {"heart_rate_bpm", "signal_usable", "signal_quality_ratio", "noise_present", "battery_ratio"}
    assert not names(series, "p1") & readings
    assert series["device_live", "p1"] == 0
    assert series["alarm_active", "p1", "asystole"] == 1


@pytest.mark.parametrize("rate", [None, nan])
def test_an_unknown_number_has_no_series(rate):
    hrv = replace(status().hrv, rmssd_ms=None)
    found = names(scrape(status(heart_rate_bpm=rate, window=None, hrv=hrv, data_age_s=None)), "p1")
    assert "hrv_sdnn_seconds" in found
    assert not found & {"heart_rate_bpm", "signal_usable", "hrv_rmssd_seconds", "data_age_seconds"}


def test_rhythm_and_movement_have_series_only_while_they_are_known():
    second = Second(100.0, 72.0, 0, rhythm="atrial_fibrillation", activity="walking", posture="upright")
    window = replace(status().window, atrial_fibrillation=True)
    known = status(second=second, window=window, beats_total={"ventricular": 3})
    expected = {
        ("rhythm_state", "p1", "atrial_fibrillation"): 1,
        ("atrial_fibrillation", "p1"): 1,
        ("activity_state", "p1", "walking"): 1,
        ("posture_state", "p1", "upright"): 1,
    }
    series = scrape(known)
    assert {key: series[key] for key in expected} == expected
    assert (series["beats_total", "p1", "ventricular"], series["beats_total", "p1", "paced"]) == (3, 0)
    for unknown in (replace(known, live=False), status(second=Second(100.0, 72.0, 0))):
        assert not names(scrape(unknown), "p1") & {key[0] for key in expected}


def test_a_break_shows_and_a_name_does_not():
    resting = status(wearer=Wearer("Zulu 1", "Zulu", {}, inf), alarms=(alarm(wearer="Zulu 1", team="Zulu"),))
    assert b"Zulu" not in render_metrics(view_of(resting))
    series = scrape(resting, status("p2", wearer=Wearer(break_until_s=1.0)))
    assert (series["on_break", "p1"], series["on_break", "p2"]) == (1, 0)


def test_series_leave_with_their_device():
    assert names(scrape(status("p1"), status("p2")), "p2")
    assert not names(scrape(status("p1")), "p2")


def test_a_label_stays_text():
    name = 'serial "A"\\\n} 1'
    assert scrape(sources={name: False})["source_ready", name] == 0


@pytest.mark.parametrize("devices", [(), (status(alarms=(alarm(),)), status("p2", live=False))])
def test_promtool_finds_no_fault(devices):
    body = render_metrics(view_of(*devices))
    checked = subprocess.run([program("promtool"), "check", "metrics"], input=body, capture_output=True)
    assert checked.returncode == 0, checked.stderr
