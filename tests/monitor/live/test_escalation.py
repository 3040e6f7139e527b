"""An emergency that nobody answers is repeated, and then escalated, whatever else happens meanwhile."""

import asyncio
import json

import pytest

from firmware_sim.script import Scene
from monitor.model.wearers import WearerChange
from tests.support.fleet import one_server
from tests.support.fleet_rig import FleetRig
from tests.support.receiver import webhook_receiver
from tests.support.rig import Patch, Rig

ASYSTOLE = (Scene(), Scene(12, rhythm="asystole"))
SHORT_FIBRILLATION = (Scene(), Scene(12, rhythm="vf"), Scene(24))
FIBRILLATION_THEN_ASYSTOLE = (Scene(), Scene(12, rhythm="vf"), Scene(24, rhythm="asystole"))
EMERGENCIES = ["asystole", "ventricular_rhythm"]


class Ward:
    """A team hears at once and every 10 s, and a doctor after 25 s. Time passes only in `wait`."""

    def __init__(self, receiver):
        self.rig = self.patch = None
        self._receiver = receiver

    def destination(self, name, **more):
        return {"type": "webhook", "name": name, "url": self._receiver.url, "token": name, **more}

    def notify(self, *others, **more):
        destinations = [self.destination("team"), self.destination("doctor", after_s=25), *others]
        return {"repeat_every_s": 10, "kinds": EMERGENCIES, "destinations": destinations, **more}

    def heard(self, name):
        requests = self._receiver.requests
        own = (message for headers, message in requests if headers["Authorization"] == f"Bearer {name}")
        return [(message["state"], message["repeat"]) for message in own]

    async def until_emergency(self, rig, script=ASYSTOLE):
        self.rig, self.patch = rig, Patch(script=script)
        await rig.play(1, self.patch)
        while not (found := [each for each in rig.status().alarms if each.kind in EMERGENCIES]):
            await self.wait(1)
        return found[0]

    async def wait(self, seconds, *, is_sending=True):
        announcer = self.rig.pipeline._context.announcer
        for _ in range(seconds):
            await self.rig.play(1, *[self.patch] * is_sending)
            await self.rig.until(lambda: not announcer.unsettled)
            self.rig.pipeline.tick()


def raised(*repeats):
    return [("raised", repeat) for repeat in repeats]


@pytest.fixture
def ward():
    with webhook_receiver() as receiver:
        yield Ward(receiver)


@pytest.mark.parametrize("jump_s", [3600, -3600])
async def test_it_is_repeated_then_escalated_until_answered_whatever_the_clock_says(ward, tmp_path, jump_s):
    async with Rig(tmp_path, notify=ward.notify()) as rig:
        alarm = await ward.until_emergency(rig)
        rig.wall_offset_s += jump_s
        await ward.wait(24)
        assert (ward.heard("team"), ward.heard("doctor")) == (raised(0, 1, 2), [])
        await ward.wait(1)
        assert (ward.heard("team"), ward.heard("doctor")) == (raised(0, 1, 2), raised(2))
        await ward.wait(5)
        answered = await rig.view.acknowledge(alarm.id)
        await ward.wait(15)
    assert ward.heard("team") == [*raised(0, 1, 2, 3), ("acknowledged", 3)]
    assert ward.heard("doctor") == [*raised(2, 3), ("acknowledged", 3)]
    assert answered.repeat == 0, "the dashboard would say that someone had answered before"
    told = [(each.destination, each.told_at_s - alarm.raised_at_s) for each in answered.paging.recipients]
    assert told == [("team", 0), ("doctor", 25 + jump_s)]


async def test_an_answer_just_in_time_spares_the_doctor_and_a_reminder_starts_the_wait_anew(ward, tmp_path):
    async with Rig(tmp_path, notify=ward.notify(), alarms={"remind_after_s": 30}) as rig:
        alarm = await ward.until_emergency(rig)
        await ward.wait(24)
        await rig.view.acknowledge(alarm.id)
        await ward.wait(30 + 24)
        assert ward.heard("doctor") == []
        await ward.wait(1)
    assert ward.heard("team") == [*raised(0, 1, 2), ("acknowledged", 2), *raised(3, 4, 5)]
    assert ward.heard("doctor") == raised(5)


@pytest.mark.parametrize("is_dismissed", [False, True])
async def test_one_that_ended_unseen_is_not_repeated_but_is_escalated_once(ward, tmp_path, is_dismissed):
    async with Rig(tmp_path, notify=ward.notify(repeat_every_s=40)) as rig:
        alarm = await ward.until_emergency(rig, SHORT_FIBRILLATION)
        await ward.wait(22)
        assert rig.status().cleared_unseen
        if is_dismissed:
            await rig.view.acknowledge(alarm.id)
        await ward.wait(25)
    assert ward.heard("team") == [("raised", 0), ("cleared", 0)]
    assert ward.heard("doctor") == ([] if is_dismissed else [("cleared", 0)])


async def test_answering_the_emergency_that_another_gave_way_to_answers_both(ward, tmp_path):
    async with Rig(tmp_path, notify=ward.notify()) as rig:
        await ward.until_emergency(rig, FIBRILLATION_THEN_ASYSTOLE)
        await ward.wait(22)
        assert [each.reason for each in rig.status().cleared_unseen if each.kind in EMERGENCIES] == [
            "superseded"
        ]
        await rig.view.acknowledge(rig.status().alarms[0].id)
        await ward.wait(30)
    assert ward.heard("doctor") == []


@pytest.mark.parametrize("is_clean", [False, True])
async def test_a_restart_neither_starts_the_wait_anew_nor_sends_anything_twice(ward, tmp_path, is_clean):
    async with Rig(tmp_path, notify=ward.notify()) as rig:
        await ward.until_emergency(rig)
        await ward.wait(12)
        await rig.restart(clean=is_clean)
        rig.now_s += 5  # for which no monitor ran
        await ward.wait(7, is_sending=False)
        assert (ward.heard("team"), ward.heard("doctor")) == (raised(0, 1, 2), [])
        await ward.wait(1, is_sending=False)
        await rig.restart(clean=is_clean)
        await ward.wait(5, is_sending=False)
    assert (ward.heard("team"), ward.heard("doctor")) == (raised(0, 1, 2, 3), raised(2, 3))


async def test_a_clock_that_was_set_back_during_a_restart_does_not_put_it_off(ward, tmp_path):
    async with Rig(tmp_path, notify=ward.notify()) as rig:
        await ward.until_emergency(rig)
        await rig.restart(clean=True)
        rig.wall_offset_s -= 86400
        await ward.wait(2, is_sending=False)
    assert (ward.heard("team"), ward.heard("doctor")) == (raised(0, 1), raised(1))


async def test_after_a_hand_over_the_emergency_stays_with_its_wearers_team(ward, tmp_path):
    teams = [ward.destination(team, teams=[team]) for team in ("north", "south")]
    async with Rig(tmp_path, notify=ward.notify(*teams)) as rig:
        await rig.view.change_wearer("p1", WearerChange(name="Ana", team="North"))
        alarm = await ward.until_emergency(rig)
        await rig.view.change_wearer("p1", WearerChange(hand_over=True, name="Ben", team="South"))
        await ward.wait(25, is_sending=False)
        await rig.view.close_alarm(alarm.id)
        await ward.wait(12, is_sending=False)
    assert (ward.heard("north"), ward.heard("south")) == ([*raised(0, 1, 2), ("cleared", 2)], [])
    assert ward.heard("doctor") == [("raised", 2), ("cleared", 2)]


async def test_a_corrected_team_hears_the_next_repeat_and_the_wrong_one_hears_the_end(ward, tmp_path):
    teams = [ward.destination(team, teams=[team]) for team in ("north", "south")]
    async with Rig(tmp_path, notify=ward.notify(*teams)) as rig:
        await rig.view.change_wearer("p1", WearerChange(name="Ana", team="North"))
        alarm = await ward.until_emergency(rig)
        await rig.view.change_wearer("p1", WearerChange(team="South"))
        await ward.wait(10)
        await rig.view.acknowledge(alarm.id)
        await ward.wait(1)
    assert ward.heard("north")[-2:] == ward.heard("south") == [("raised", 1), ("acknowledged", 1)]


async def test_a_lesser_alarm_is_escalated_but_not_repeated(ward, tmp_path):
    attendant = ward.destination("attendant", kinds=["no_data"], after_s=8)
    async with Rig(tmp_path, notify=ward.notify(attendant)) as rig:
        ward.rig, ward.patch = rig, Patch()
        await ward.wait(12)
        await ward.wait(12, is_sending=False)
        assert "no_data" in rig.active() and ward.heard("attendant") == []
        await ward.wait(25, is_sending=False)
    assert (ward.heard("attendant"), ward.heard("team")) == (raised(0), [])


async def test_repeats_can_be_turned_off(ward, tmp_path):
    async with Rig(tmp_path, notify=ward.notify(repeat_every_s=0)) as rig:
        await ward.until_emergency(rig)
        await ward.wait(26, is_sending=False)
    assert ward.heard("team") == ward.heard("doctor") == raised(0)


async def test_repeats_do_not_pile_up_for_a_destination_that_is_down(tmp_path):
    statuses = [503]
    with webhook_receiver(lambda _: statuses[-1]) as receiver:
        notify = {"webhook": {"url": receiver.url}, "kinds": ["asystole"]}
        async with Rig(tmp_path, notify=notify) as rig:
            await rig.play(20, Patch(script=ASYSTOLE))
            await rig.play(200)
            assert not rig.status().alarms[0].paging.recipients
            statuses.append(200)
            await rig.until(lambda: not rig.pipeline._context.announcer.unsettled)
            await rig.play(60)
            await rig.until(lambda: len(receiver.messages) >= 2)
    assert [message["repeat"] for message in receiver.messages] == [0, 4]


async def test_in_a_fleet_each_successor_goes_on_where_the_last_owner_was(ward, tmp_path, monkeypatch):
    async def wait(seconds):
        for _ in range(seconds):
            rig.now_s += 1
            await rig.settle()

    notify = ward.notify(mqtt={"enabled": False})
    with one_server(tmp_path) as local:
        async with FleetRig(local, monkeypatch, notify=notify) as rig:
            links, patch = [rig.link], Patch(script=ASYSTOLE)
            while not (rig.status() and "asystole" in rig.active()):
                assert rig.now_s < 30, "no alarm"
                chunk = patch.chunk()
                message = {
                    "v": 1,
                    "boot": "a",
                    "rate_hz": 250,
                    "unit": "uV",
                    "index": chunk.index,
                    "samples": chunk.samples[0].tolist(),
                }
                rig.publish("p1", json.dumps(message).encode())
                await wait(1)
            for leave, seconds in ((rig.crash, 14), (rig.hand_over, 13)):
                await wait(seconds)
                await leave()
                await rig.start()
                links.append(rig.link)
            await wait(5)
            told = [each.destination for each in rig.status().alarms[0].paging.recipients if each.told_at_s]
        await asyncio.gather(*(link.close() for link in links))
    assert (ward.heard("team"), ward.heard("doctor")) == (raised(0, 1, 2, 3), raised(2, 3))
    assert told == ["team", "doctor"]
