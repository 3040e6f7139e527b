"""How sessions begin and end, and what is shown and stored of them."""

import math
from dataclasses import replace

import numpy as np
import pytest

from drivers.chunk import Acceleration, Chunk
from drivers.errors import InputError
from firmware_sim.script import Scene
from monitor.model.wearers import WearerChange
from monitor.store import Store
from monitor.store.reanalysis import reanalyse
from tests.support.rig import EPOCH_S, RATE_HZ, Patch, Rig, ecg, essentials, undisturbed

AT_72 = (Scene(heart_rate_bpm=72),)


async def test_a_live_patch_is_shown_and_its_session_equals_the_cores_result(rig):
    patch = Patch(script=AT_72, clock_s=EPOCH_S)
    await rig.play(70, patch)
    status, health = rig.status(), rig.view.health()
    assert status.live and status.window.usable and status.hrv and not status.alarms
    assert status.heart_rate_bpm == pytest.approx(72, abs=6)
    assert (status.samples_total, status.windows_total, health.latency_buckets[-1]) == (
        17500,
        13,
        (math.inf, 13),
    )
    assert len((await rig.last_result())["windows"]) == 13

    info = await rig.view.end_session(status.session_id)
    assert (info.end_reason, info.grade, info.started_at_s, info.duration_s) == (
        "request",
        "clean",
        EPOCH_S,
        70,
    )
    assert essentials(await rig.last_result()) == essentials(undisturbed([Patch(script=AT_72).chunk(70)]))
    await rig.play(7)
    assert rig.told() == [("no_data", "raised")]


async def test_a_whole_recording_at_once_is_analysed_in_full_and_shown(rig):
    patch = Patch()
    await rig.burst(600, patch)
    assert rig.status().heart_rate_bpm and rig.status().windows_total == 119
    rig.pipeline.deliver(patch.chunk(0, end=True))
    await rig.play(1)
    assert rig.status() is None
    assert essentials(await rig.last_result()) == essentials(undisturbed([Patch().chunk(600)]))


@pytest.mark.parametrize("gap_s", [3, 20, 700])
async def test_a_gap_is_counted_and_analysed_as_the_core_would(rig, gap_s):
    patch = Patch()
    before = patch.chunk(20)
    patch.index += gap_s * RATE_HZ
    after = patch.chunk(20, end=True)
    after.samples[:, 100:150] = np.nan
    for chunk in (before, after):
        rig.pipeline.deliver(chunk)
    assert (rig.status().samples_lost_total, rig.status().samples_total) == (gap_s * RATE_HZ + 50, 9950)
    await rig.settle()
    assert (await rig.view.sessions(1))[0].samples_lost == gap_s * RATE_HZ + 50
    assert essentials(await rig.last_result()) == essentials(undisturbed([before, after]))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"boot": "b"}, "reboot"),
        ({"index": 0}, "reboot"),
        ({"rate_hz": 500.0}, "format_changed"),
        ({"unit": "adu"}, "format_changed"),
        ({"samples": np.zeros((2, 250))}, "format_changed"),
    ],
)
async def test_a_change_of_stream_begins_a_new_session(rig, change, reason):
    patch = Patch()
    await rig.play(3, patch)
    rig.pipeline.deliver(replace(patch.chunk(), **change))
    await rig.settle()
    new, old = await rig.view.sessions(5)
    assert (old.end_reason, old.duration_s, new.end_reason) == (reason, 3, None)
    assert rig.status().session_id == new.id != old.id
    assert await rig.view.sessions(5, before=new.id) == [old]


async def test_numbers_are_withdrawn_before_no_data_is_raised(rig):
    patch = Patch()
    await rig.play(15, patch)
    assert rig.status().heart_rate_bpm
    await rig.play(5)
    status = rig.status()
    assert (status.live, status.heart_rate_bpm, status.window, status.alarms) == (False, None, None, ())
    await rig.play(2)
    assert rig.active() == ["no_data"] and rig.status().data_age_s == 7
    patch.index += 7 * RATE_HZ
    await rig.play(1, patch)
    assert rig.told() == [("no_data", "raised"), ("no_data", "cleared")]


async def test_a_patch_that_sends_ten_seconds_at_a_time_is_not_silent_in_between(rig):
    patch = Patch()
    for number in range(4):
        rig.pipeline.deliver(patch.chunk(10))
        await rig.play(10)
        assert number == 0 or (rig.status().heart_rate_bpm and not rig.active())


async def test_messages_without_a_sample_do_not_satisfy_the_watchdog(rig):
    patch = Patch()
    await rig.play(12, patch)
    for _ in range(8):
        rig.pipeline.deliver(patch.chunk(samples=np.full((1, RATE_HZ), np.nan)))
        await rig.play(1)
    assert "no_data" in rig.active() and not rig.status().live


async def test_a_patch_that_is_on_time_but_loses_nearly_every_sample_has_no_data(rig):
    patch = Patch()
    await rig.play(12, patch)
    for _ in range(12):
        patch.index += RATE_HZ - 10
        rig.pipeline.deliver(patch.chunk(10 / RATE_HZ))
        await rig.play(1)
    assert rig.active() == ["no_data"] and not rig.status().live
    await rig.play(8, patch)
    assert rig.told() == [("no_data", "raised"), ("no_data", "cleared")]


@pytest.mark.parametrize(
    ("how", "posture"),
    [
        ("end session", "lying"),
        ("restart", "lying"),
        ("long pause", None),
        ("reboot", "lying"),
        ("hand over", None),
    ],
)
async def test_which_way_is_up_carries_over_while_the_patch_is_known_to_stay_on(rig, how, posture):
    async def wear(seconds, gravity_mg):
        for _ in range(seconds):
            rig.pipeline.deliver(patch.chunk(acc=Acceleration(np.tile(gravity_mg, (25, 1)).T, 25)))
            await rig.play(1)

    patch = Patch(clock_s=EPOCH_S - 1)
    await wear(3, (0.0, 1000.0, 0.0))
    await rig.view.change_wearer("p1", WearerChange(standing=True))
    await wear(6, (0.0, 1000.0, 0.0))
    if how == "end session":
        await rig.view.end_session(rig.status().session_id)
    elif how == "restart":
        await rig.restart(clean=True)
    elif how == "long pause":
        await rig.play(70)
        patch.index += 70 * RATE_HZ
    elif how == "reboot":
        patch.boot = "b"
    else:
        await rig.view.change_wearer("p1", WearerChange(hand_over=True))
    await wear(10, (0.0, 0.0, 1000.0))
    assert rig.status().second.posture == posture
    await rig.view.end_session(rig.status().session_id)
    await rig.pipeline.durable()
    with Store(rig.config.data_dir) as store:
        reanalyse(store, store.find("last"))
    assert (await rig.last_result())["windows"][-1]["posture"] == posture


async def test_leads_that_are_off_lose_no_samples(rig):
    patch = Patch()
    for _ in range(10):
        rig.pipeline.deliver(patch.chunk(samples=np.full((1, RATE_HZ), np.nan), lead_off=True))
        await rig.play(1)
    assert (rig.active(), rig.status().samples_lost_total) == (["lead_off"], 0)


async def test_a_configured_device_that_never_sends_is_missed(tmp_path):
    async with Rig(tmp_path, devices={"p1": {"expected": True}, "p2": {"alarms": {"no_data_s": 9}}}) as rig:
        await rig.play(6)
        (status,) = rig.view.devices()
        (alarm,) = status.alarms
        assert (alarm.kind, alarm.session_id, status.data_age_s) == ("no_data", None, None)
        assert await rig.view.alarm_strip(alarm.id) is None
        await rig.play(1, Patch())
        assert not rig.active()


async def test_a_strap_without_a_waveform_gives_a_rate_and_its_alarms(rig):
    for second in range(30):
        strap = {"rate_hz": 1.0, "unit": "adu", "heart_rate_bpm": 170.0, "rr_s": (0.35, 0.36, 0.35)}
        rig.pipeline.deliver(Chunk(samples=np.empty((0, 1)), index=second, device="p1", **strap))
        await rig.play(1)
    status = rig.status()
    assert (status.has_waveform, status.heart_rate_bpm, status.window) == (False, 170, None)
    assert rig.active() == ["tachycardia"]
    assert await rig.view.live_trace("p1", None, 8) is None
    info = await rig.view.end_session(status.session_id)
    assert (info.duration_s, info.grade) == (30, None)


async def test_past_the_device_limit_only_a_device_that_idled_out_gives_way(tmp_path):
    async with Rig(tmp_path, limits={"devices": 2}, sessions={"idle_timeout_s": 10}) as rig:
        first, second, third = (Patch(name) for name in ("p1", "p2", "p3"))
        await rig.play(12, first, second, third)
        assert rig.status("p3") is None and rig.view.health().rejected == {"device_limit": 12}
        await rig.play(13, second, third)
        assert {status.device for status in rig.view.devices()} == {"p2", "p3"}
        assert rig.view.health().dropped["silent_devices"] == 1


async def test_windows_are_spread_only_among_many_devices(rig):
    await rig.play(1, *(Patch(f"p{number}") for number in range(60)))
    phases = [session.settings.window_phase_s for session in rig.pipeline.sessions.unfinished.values()]
    assert set(phases[:32]) == {0} and set(phases[32:]) == {0, 1, 2, 3, 4}


async def test_traces_and_trends_hold_the_raw_samples_and_what_was_found(rig):
    script = (Scene(heart_rate_bpm=72, mains_mv=0.3),)
    await rig.play(100, Patch(script=script))
    session_id = rig.status().session_id
    live = await rig.view.live_trace("p1", None, 30)
    assert live.start_s == 70 and np.array_equal(live.samples, ecg(script)[:, 17500:25000])
    assert (await rig.view.live_trace("p1", 99.0, 8)).samples.shape == (1, 250)
    for _ in ("open", "finished"):
        stored = await rig.view.stored_trace(session_id, 50, 500)
        assert np.array_equal(stored.samples, ecg(script)[:, 12500:25000])
        assert len(stored.beats) == pytest.approx(60, abs=5)
        assert "powerline" in {span.kind for span in stored.spans} & {span.kind for span in live.spans}
        trend = await rig.view.trend(session_id, 10)
        assert [point.time_s for point in trend] == list(range(10, 101, 10))
        assert trend[-1].heart_rate_bpm == pytest.approx(72, abs=6)
        await rig.view.end_session(session_id)


async def test_the_artefact_rule_is_kept_with_the_session(tmp_path):
    script, found = (Scene(), Scene(60, motion_mv=3), Scene(110)), {}
    for rule in ("adaptive", "percentile"):
        async with Rig(tmp_path / rule, artefact_rule=rule) as rig:
            await rig.burst(150, Patch(script=script), end=True)
            await rig.pipeline.durable()
            found[rule] = (await rig.last_result())["artefacts"]
            with Store(tmp_path / rule) as store:
                reanalyse(store, store.find("last"))
            assert (await rig.last_result())["artefacts"] == found[rule]
    assert found["adaptive"] != found["percentile"]


async def test_only_an_ended_session_can_be_deleted(rig):
    await rig.play(3, Patch())
    session_id = rig.status().session_id
    with pytest.raises(InputError, match="still open"):
        await rig.view.delete_session(session_id)
    await rig.play(70)
    await rig.view.delete_session(session_id)
    await rig.play(1)
    assert await rig.view.sessions(5) == await rig.view.alarms(5) == rig.view.devices() == []
    with pytest.raises(KeyError):
        await rig.view.delete_session(session_id)
