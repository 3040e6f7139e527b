"""An arrest is never dropped, and old numbers are never shown as live."""

import pytest

from firmware_sim.script import Scene
from monitor.model.wearers import WearerChange
from monitor.notify.outbox import DeliveryError
from monitor.store import Store
from monitor.store.reanalysis import reanalyse
from tests.support.rig import EPOCH_S, Patch, Rig, essentials

FIBRILLATION = (Scene(), Scene(15, rhythm="vf"))
SHORT_FIBRILLATION = (Scene(), Scene(20, rhythm="vf"), Scene(32))
ASYSTOLE = (Scene(), Scene(15, rhythm="asystole"))
stamped_or_not = pytest.mark.parametrize("clock_s", [None, EPOCH_S])


class Pager:
    name = "mqtt"

    def __init__(self):
        self.is_up, self.delivered = False, []

    async def deliver(self, record):
        if not self.is_up:
            raise DeliveryError("it is down")
        self.delivered.append(record)

    async def close(self):
        pass


def told(rig, kind):
    return [(alarm.state, alarm.reason) for alarm in rig.announced if alarm.kind == kind]


async def acknowledge_all(rig, name="p1"):
    status = rig.status(name)
    for alarm in status.alarms + status.cleared_unseen:
        await rig.view.acknowledge(alarm.id)
    await rig.play(1)


@stamped_or_not
async def test_one_upload_of_a_buffer_does_not_keep_a_patch_live(rig, clock_s):
    patch = Patch(clock_s=clock_s)
    await rig.play(15, patch)
    await rig.play(50)
    rig.pipeline.deliver(patch.chunk(50))
    await rig.settle()
    await rig.play(1)
    assert rig.status().heart_rate_bpm and not rig.active()
    await rig.play(6)
    assert rig.status().heart_rate_bpm is None and rig.active() == ["no_data"]


@stamped_or_not
async def test_a_backlog_that_drains_slowly_is_not_live_and_its_arrest_is_heard(tmp_path, clock_s):
    async with Rig(tmp_path, sessions={"idle_timeout_s": 3600}) as rig:
        patch = Patch(script=FIBRILLATION, clock_s=clock_s)
        await rig.play(10, patch)
        rig.now_s += 900
        for _ in range(30):
            rig.now_s -= 1 / 6
            await rig.play(1, patch)
            assert not rig.status().live
        assert rig.status().data_age_s == pytest.approx(895, abs=1)
        assert {alarm.kind: alarm.late for alarm in rig.status().alarms}.items() >= {
            ("ventricular_rhythm", True),
            ("no_data", False),
        }


@pytest.mark.parametrize("expected", [False, True])
async def test_a_patch_that_ends_in_fibrillation_stays_until_that_is_closed(tmp_path, expected):
    async with Rig(tmp_path, devices={"p1": {"expected": expected}}, sessions={"forget_after_s": 20}) as rig:
        patch = Patch(script=FIBRILLATION)
        await rig.play(25, patch)
        rig.pipeline.deliver(patch.chunk(end=True))
        await rig.play(30)
        await rig.restart(clean=True)
        await rig.play(7)
        assert told(rig, "ventricular_rhythm") == [("raised", None)]
        assert rig.active() == ["ventricular_rhythm", "no_data"]
        await acknowledge_all(rig)
        assert rig.active() == ["ventricular_rhythm", "no_data"]
        await rig.view.close_alarm(rig.status().alarms[0].id)
        await rig.play(1)
        assert told(rig, "ventricular_rhythm")[1:] == [("acknowledged", None), ("cleared", "closed")]
        assert rig.active() == ["no_data"] if expected else rig.status() is None


async def test_a_silent_device_in_an_arrest_keeps_its_watch_and_keeps_nobody_out(tmp_path):
    async with Rig(tmp_path, limits={"devices": 1}, sessions={"idle_timeout_s": 10}) as rig:
        await rig.play(25, Patch(script=FIBRILLATION))
        await rig.play(25, Patch("p2"))
        assert rig.status("p2").live and "ventricular_rhythm" in rig.active()
        assert told(rig, "ventricular_rhythm") == [("raised", None)]
        assert told(rig, "no_data") == [("raised", None)]


@pytest.mark.parametrize(("motion_mv", "within_s"), [(0, 6), (4, 25)])
async def test_asystole_under_an_acknowledged_poor_signal_is_a_new_alarm(rig, motion_mv, within_s):
    """While the movement goes on, nothing shows but that no beat has been read for long."""
    patch = Patch(script=(Scene(), Scene(15, motion_mv=4), Scene(32, motion_mv=motion_mv, rhythm="asystole")))
    await rig.play(32, patch)
    (silenced,) = rig.status().alarms
    await rig.view.acknowledge(silenced.id)
    told_before = len(rig.announced)
    await rig.play(within_s, patch)
    new = next(alarm for alarm in rig.announced[told_before:] if alarm.state == "raised")
    assert new.id != silenced.id and (new.kind == "asystole" or "heck the wearer" in new.detail)


@pytest.mark.parametrize("how", ["restart", "end session", "reboot"])
async def test_asystole_carries_over_into_the_next_session(rig, how):
    patch = Patch(script=ASYSTOLE, clock_s=EPOCH_S)
    await rig.play(25, patch)
    (alarm,) = rig.status().alarms
    if how == "restart":
        await rig.restart(clean=True)
    elif how == "end session":
        await rig.view.end_session(alarm.session_id)
    else:
        patch.boot = "b"
    await rig.play(40, patch)
    assert [each.id for each in rig.status().alarms] == [alarm.id]
    assert told(rig, "asystole") == [("raised", None)]
    await rig.view.end_session(rig.status().session_id)
    result = await rig.last_result()
    assert [each["kind"] for each in result["alarms"]] == ["asystole"]
    with Store(rig.config.data_dir) as store:
        reanalyse(store, store.find("last"))
    assert essentials(await rig.last_result()) == essentials(result)


async def test_an_arrest_that_ended_in_the_next_session_is_not_told_again_after_a_crash(rig):
    patch = Patch(script=(*ASYSTOLE, Scene(40)), clock_s=EPOCH_S)
    await rig.play(25, patch)
    await rig.view.end_session(rig.status().session_id)
    await rig.play(30, patch)
    await acknowledge_all(rig)
    await rig.restart(clean=False)
    await rig.play(5, patch)
    assert told(rig, "asystole") == [("raised", None), ("cleared", "recovered")]


async def test_nothing_of_an_arrest_passes_to_the_next_wearer(rig):
    patch = Patch(script=ASYSTOLE)
    await rig.view.change_wearer("p1", WearerChange(name="Alpha 1"))
    await rig.play(25, patch)
    await rig.view.change_wearer("p1", WearerChange(hand_over=True, name="Bravo 1"))
    await rig.play(20, patch)
    assert [(alarm.kind, alarm.wearer, alarm.latched) for alarm in rig.status().alarms] == [
        ("asystole", "Alpha 1", True),
        ("poor_signal", "Bravo 1", False),
    ]


@stamped_or_not
@pytest.mark.parametrize("messages", [1, 30])
async def test_fibrillation_inside_a_stall_is_sent_late_and_stays(rig, clock_s, messages):
    patch = Patch(script=SHORT_FIBRILLATION, clock_s=clock_s)
    await rig.play(18, patch)
    await rig.play(30)
    for _ in range(messages):
        rig.pipeline.deliver(patch.chunk(30 / messages))
    await rig.play(30, patch)
    (alarm,) = (alarm for alarm in rig.status().alarms if alarm.kind == "ventricular_rhythm")
    assert rig.status().live and alarm.late and alarm.end_s and told(rig, alarm.kind) == [("raised", None)]
    await acknowledge_all(rig)
    assert not rig.active() and told(rig, alarm.kind)[-1] == ("cleared", "acknowledged")


@pytest.mark.parametrize("clean", [False, True])
async def test_an_arrest_that_ended_unseen_is_kept_by_the_monitor(rig, clean):
    patch = Patch(script=SHORT_FIBRILLATION, clock_s=EPOCH_S)
    await rig.play(50, patch)
    await rig.restart(clean=clean)
    await rig.play(10, patch)
    assert "ventricular_rhythm" in [alarm.kind for alarm in rig.status().cleared_unseen] and not rig.active()
    await acknowledge_all(rig)
    assert not rig.status().cleared_unseen
    assert told(rig, "ventricular_rhythm") == [("raised", None), ("cleared", "recovered")]


async def test_a_message_that_could_not_be_sent_goes_out_once_after_the_next_start(tmp_path):
    pager = Pager()
    async with Rig(tmp_path, destination=pager, notify={"kinds": ["asystole"]}) as rig:
        await rig.play(25, Patch(script=ASYSTOLE))
        await rig.recorder.commit()
        await rig.crash()
        pager.is_up = True
        await rig.start()
        await rig.until(lambda: pager.delivered)
        await rig.restart(clean=True)
        await rig.recorder.commit()
    assert [(alarm.kind, alarm.state) for alarm in pager.delivered] == [("asystole", "raised")]


async def test_devices_that_come_and_go_leave_nothing_unbounded_behind(tmp_path):
    async with Rig(tmp_path, limits={"devices": 3}) as rig:
        for number in range(20):
            rig.pipeline.deliver(Patch(f"p{number}").chunk(0.1, end=True))
            await rig.play(1)
        await rig.restart(clean=True)
        roster, sessions = rig.pipeline.roster, rig.pipeline.sessions
        assert (roster.watches, sessions.unfinished) == ({}, {})
        assert list(sessions.ends) == [f"p{number}" for number in range(14, 20)]


async def test_nothing_is_live_when_the_lid_opens(rig):
    await rig.play(15, Patch())
    rig.now_s += 3600
    assert rig.status().heart_rate_bpm is None and rig.status().data_age_s == 3600
