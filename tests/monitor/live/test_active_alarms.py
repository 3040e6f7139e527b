"""Which alarms are heard, and that none goes away unnoticed."""

import numpy as np
import pytest

import patchwatch
from firmware_sim.script import Scene
from monitor.model.wearers import WearerChange
from tests.support.rig import EPOCH_S, RATE_HZ, Patch, Rig, ecg

FAST = (Scene(heart_rate_bpm=165),)
EPISODE = (Scene(), Scene(20, heart_rate_bpm=165, ramp_s=1), Scene(50, ramp_s=1))


async def test_an_alarm_is_raised_acknowledged_and_cleared_with_its_strip(rig):
    patch = Patch(script=EPISODE)
    await rig.play(45, patch)
    (alarm,) = rig.status().alarms
    for _ in range(2):
        assert (await rig.view.acknowledge(alarm.id)).state == "acknowledged"
    await rig.play(30, patch)
    assert rig.told() == [("tachycardia", state) for state in ("raised", "acknowledged", "cleared")]
    (stored,) = await rig.view.alarms(5)
    assert stored == rig.announced[-1] == await rig.view.acknowledge(alarm.id)
    strip, first = await rig.view.alarm_strip(alarm.id), round((alarm.start_s - 15) * RATE_HZ)
    assert np.array_equal(strip.samples, ecg(EPISODE)[:, first : first + 20 * RATE_HZ])
    with pytest.raises(KeyError):
        await rig.view.acknowledge("unknown")


@pytest.mark.parametrize(
    "script",
    [
        (Scene(), Scene(15, rhythm="vf"), Scene(30, rhythm="asystole"), Scene(45), Scene(65, rhythm="vf")),
        (*EPISODE, Scene(65, heart_rate_bpm=165, ramp_s=1), Scene(85, heart_rate_bpm=30, ramp_s=1)),
        (Scene(), Scene(15, motion_mv=4), Scene(60, lead_off=True), Scene(70), Scene(90, lead_off=True)),
    ],
)
@pytest.mark.parametrize("message_s", [1, 4])
async def test_people_are_told_exactly_the_alarms_that_a_file_of_the_same_samples_has(rig, script, message_s):
    patch = Patch(script=script)
    for _ in range(120 // message_s):
        rig.now_s += message_s
        rig.pipeline.deliver(patch.chunk(message_s))
        await rig.settle()
        rig.pipeline.tick()
    told = {alarm.id: (alarm.start_s, alarm.kind, alarm.end_s, alarm.detail) for alarm in rig.announced}
    in_file = patchwatch.analyze(ecg(script)[:, : patch.index], rate_hz=RATE_HZ, unit="uV").alarms
    assert sorted(told.values()) == sorted((a.start_s, a.kind, a.end_s, a.detail) for a in in_file)
    assert len(told) >= 3


async def test_limits_are_each_devices_own(tmp_path):
    async with Rig(tmp_path, devices={"runner": {"alarms": {"profile": "exertion"}}}) as rig:
        await rig.play(25, Patch(script=FAST), Patch("runner", FAST))
        assert (rig.active(), rig.active("runner")) == (["tachycardia"], [])


async def test_a_device_that_idles_out_stays_with_its_alarms_until_it_is_released(rig):
    await rig.play(25, Patch(script=FAST))
    await rig.play(600)
    assert (await rig.view.sessions(1))[0].end_reason == "idle"
    assert [alarm["kind"] for alarm in (await rig.last_result())["alarms"]] == ["tachycardia", "no_data"]
    await rig.pipeline.durable()
    await rig.crash()
    await rig.start()
    for alarm in rig.status().alarms:
        await rig.play(1)
        assert rig.active() == ["tachycardia", "no_data"]
        await rig.view.acknowledge(alarm.id)
    await rig.play(1)
    assert rig.active() == ["tachycardia", "no_data"]
    await rig.view.change_wearer("p1", WearerChange(release=True))
    await rig.play(1)
    assert rig.status() is None


async def test_a_reboot_neither_ends_an_alarm_nor_sounds_it_again(rig):
    await rig.play(25, Patch(script=FAST))
    await rig.view.acknowledge(rig.status().alarms[0].id)
    rebooted = Patch(script=FAST, boot="b")
    for _ in range(25):
        await rig.play(1, rebooted)
        assert rig.active() == ["tachycardia"]
    assert rig.status().alarms[0].state == "acknowledged"

    await rig.play(20, Patch(boot="c"))
    assert rig.active() == []


async def test_noise_after_a_reboot_does_not_clear_a_rhythm_alarm(rig):
    await rig.play(25, Patch(script=FAST))
    await rig.play(30, Patch(script=(Scene(lead_off=True),), boot="b"))
    assert rig.active() == ["tachycardia", "lead_off"]


@pytest.mark.parametrize("clock_s", [None, EPOCH_S])
async def test_an_episode_in_a_backlog_is_recorded_but_not_sounded(rig, clock_s):
    patch = Patch(script=EPISODE, clock_s=clock_s)
    await rig.play(15, patch)
    rig.now_s += 80
    await rig.burst(30, patch)
    status = rig.status()
    assert (status.live, status.heart_rate_bpm, status.alarms) == (False, None, ())
    assert status.data_age_s == pytest.approx(50, abs=1) and "not live" in status.link_detail
    assert (await rig.view.live_trace("p1", 15.0, 30)).samples.size == 0
    await rig.burst(50, patch)
    assert rig.status().live and not rig.announced
    (filed,) = await rig.view.alarms(5)
    assert (filed.kind, filed.late, filed.state) == ("tachycardia", True, "cleared")
    times_s = (filed.raised_at_s - EPOCH_S, filed.cleared_at_s - EPOCH_S)
    assert times_s == pytest.approx((filed.start_s, filed.end_s), abs=0.1)


async def test_an_episode_that_outlasts_its_backlog_is_sounded(rig):
    patch = Patch(script=EPISODE, clock_s=EPOCH_S)
    await rig.play(10, patch)
    rig.now_s += 38
    await rig.burst(38, patch)
    assert rig.told() == [("tachycardia", "raised")]
    assert [alarm.late for alarm in await rig.view.alarms(5)] == [False]


async def test_a_brokers_backlog_without_stamps_is_not_live(rig):
    rig.pipeline.expect_backlog()
    patch = Patch(script=FAST)
    await rig.burst(60, patch)
    assert not rig.status().live and not rig.announced
    await rig.play(6, patch)
    assert rig.status().live and rig.active() == ["tachycardia"]


@pytest.mark.parametrize("clock_s", [0.0, EPOCH_S, EPOCH_S + 3600])
async def test_neither_a_wrong_patch_clock_nor_a_jump_of_the_hosts_silences_an_alarm(rig, clock_s):
    patch = Patch(script=EPISODE, clock_s=clock_s)
    await rig.play(15, patch)
    rig.wall_offset_s += 86400
    await rig.play(30, patch)
    assert rig.status().live and rig.told() == [("tachycardia", "raised")]
    assert len(await rig.view.sessions(5)) == 1


async def test_stopping_tells_nobody_that_an_alarm_has_cleared(rig):
    await rig.play(25, Patch(script=FAST))
    await rig.restart(clean=True)
    assert rig.told() == [("tachycardia", "raised")]
    assert rig.active() == ["tachycardia"] and (await rig.view.sessions(1))[0].end_reason == "shutdown"
