"""The troubles of a real shift, one by one, through the real decoder, analysis and store."""

import numpy as np
import pytest

from drivers.protocols.sequencer import Sequencer
from firmware_sim.accelerometer import Accelerometer
from firmware_sim.encoding import Message, encode_json
from firmware_sim.script import AT_REST, Scene
from firmware_sim.synthetic import SyntheticEcg
from monitor.model.wearers import ConflictError, WearerChange
from tests.support.rig import EPOCH_S, RATE_HZ, Rig

ASYSTOLE = (Scene(), Scene(15, rhythm="asystole"))
FIBRILLATION = (Scene(), Scene(15, rhythm="vf"))
clean_or_not = pytest.mark.parametrize("clean", [False, True])


class Sender:
    """A patch whose messages are JSON. It takes one for each second, and keeps those that it has not sent."""

    def __init__(self, script=AT_REST, *, name="p1", boot=1, seed=3, rate_hz=RATE_HZ, has_acc=False):
        self.name, self.boot, self.index, self.unit, self.clock_error_s = name, boot, 0, "uV", 0.0
        self.unsent, self._ecg = [], SyntheticEcg(rate_hz, script=script, seed=seed)
        self._rate_hz, self._acc = rate_hz, has_acc and Accelerometer(self._ecg.motion, 25)

    def reboot(self):
        self.boot, self.index = self.boot + 1, 0

    def sample(self, now_s):
        samples = np.round(self._ecg.read(self._rate_hz).samples) / (1000 if self.unit == "mV" else 1)
        fields = {"boot": self.boot, "index": self.index, "rate_hz": RATE_HZ, "unit": self.unit}
        fields |= {"samples": samples, "time_s": EPOCH_S + now_s - 1 + self.clock_error_s}
        self.unsent.append(fields | ({"acc_mg": self._acc.read(25)} if self._acc else {}))
        self.index += self._rate_hz


class Field:
    """The rig behind a sequencer."""

    def __init__(self, rig):
        self.rig, self.sequencer = rig, Sequencer(rig.pipeline)

    async def play(self, seconds, *senders, speed=1000.0, spoil=dict, unheard=()):
        """`spoil` makes a message of the true fields. Whoever is `unheard` samples, and cannot send."""
        rig = self.rig
        for second in range(seconds):
            rig.now_s += 1
            for sender in (*senders, *unheard):
                sender.sample(rig.now_s)
            for sender in senders:
                count = int(speed * (second + 1)) - int(speed * second)
                due, sender.unsent = sender.unsent[:count], sender.unsent[count:]
                for fields in filter(None, map(spoil, due)):
                    self.sequencer.receive(sender.name, encode_json(Message(**fields)), rig.now_s)
            self.sequencer.expire(rig.now_s)
            rig.pipeline.tick()
            await rig.settle(whole_seconds=True)
            rig.pipeline.tick()

    async def restart(self, *, clean):
        await self.rig.restart(clean=clean)
        self.sequencer = Sequencer(self.rig.pipeline)

    async def change(self, device="p1", **change):
        return await self.rig.view.change_wearer(device, WearerChange(**change))

    async def acknowledge_all(self):
        for alarm in self.rig.status().alarms:
            await self.rig.view.acknowledge(alarm.id)

    def alarm(self, kind, device="p1"):
        (alarm,) = (each for each in self.rig.status(device).alarms if each.kind == kind)
        return alarm

    def told(self, kind):
        return [(each.state, each.wearer) for each in self.rig.announced if each.kind == kind]


@pytest.fixture
def field(rig):
    return Field(rig)


# A patch that starts again.


@pytest.mark.parametrize(
    ("script", "every_s", "kind"), [(ASYSTOLE, 8, "asystole"), (FIBRILLATION, 3, "ventricular_rhythm")]
)
async def test_a_patch_that_keeps_rebooting_hides_no_arrest(field, rig, script, every_s, kind):
    patch = Sender(script)
    await field.play(14, patch)
    for _ in range(48 // every_s):
        patch.reboot()
        await field.play(every_s, patch)
        assert rig.now_s < 30 or kind in rig.active()
    assert field.told(kind) == [("raised", "")]


@pytest.mark.parametrize("after_s", [0, 1, 3])
@pytest.mark.parametrize("unit", ["uV", "mV"])
async def test_a_new_start_just_after_the_last_beat_hides_no_asystole(field, rig, after_s, unit):
    patch = Sender(ASYSTOLE)
    await field.play(15 + after_s, patch)
    patch.unit = unit
    if unit == "uV":
        patch.reboot()
    await field.play(8, patch)
    assert rig.active() == ["asystole"]


@pytest.mark.parametrize("trouble", ["reboot", "restart", "crash"])
async def test_an_acknowledged_fall_lasts_and_reminds_until_the_wearer_is_up(tmp_path, trouble):
    script = (Scene(movement="walking"), Scene(20, movement="fallen"), Scene(130, movement="walking"))
    async with Rig(tmp_path, alarms={"remind_after_s": 40}) as rig:
        field, patch = Field(rig), Sender(script, has_acc=True)
        await field.play(60, patch)
        await rig.view.acknowledge(field.alarm("fall").id)
        if trouble == "reboot":
            patch.reboot()
        else:
            await field.restart(clean=trouble == "restart")
        await field.play(60, patch)
        assert [state for state, _ in field.told("fall")] == ["raised", "acknowledged", "raised"]
        await field.play(35, patch)
        assert "fall" not in rig.active()


# A stream that cannot be believed.


async def test_an_index_that_counts_messages_is_named(field, rig):
    await field.play(6, Sender(), spoil=lambda fields: fields | {"index": fields["index"] // RATE_HZ})
    assert "`index` does not count samples" in field.alarm("device_fault").detail
    assert rig.status().heart_rate_bpm is None


@pytest.mark.parametrize("boot", [1, 2])
async def test_of_two_patches_under_one_name_both_are_watched(field, rig, boot):
    first, second = Sender(), Sender((Scene(), Scene(10, rhythm="vf")), boot=boot, seed=4)
    await field.play(30, first)
    await field.play(6, first, second)
    assert "Two patches" in field.alarm("device_fault").detail and rig.status().heart_rate_bpm is None
    await field.play(20, first, second)
    assert rig.active() == ["device_fault"] and "ventricular_rhythm" in rig.active("p1-second-patch")
    await field.play(25, first)
    assert rig.status().heart_rate_bpm and not rig.active()


async def test_a_wrong_rate_shows_no_heart_rate(field, rig):
    patch = Sender(rate_hz=360)
    await field.play(8, patch)
    for _ in range(40):
        await field.play(1, patch)
        assert rig.status().heart_rate_bpm is None
    assert "about 360 samples a second" in field.alarm("device_fault").detail
    assert not field.told("bradycardia")


async def test_frozen_samples_show_no_heart_rate_until_they_thaw(field, rig):
    patch, frozen = Sender(), {}
    await field.play(20, patch)
    await field.play(
        6, patch, spoil=lambda fields: fields | {"samples": frozen.setdefault(0, fields["samples"])}
    )
    assert "same samples" in field.alarm("device_fault").detail and rig.status().heart_rate_bpm is None
    await field.play(25, patch)
    assert rig.status().heart_rate_bpm and not rig.active()


# Old signal.


@pytest.mark.parametrize("stamps", ["set right", "on sending", "none"])
async def test_the_count_of_samples_shows_a_backlog_whatever_the_stamps_say(field, rig, stamps):
    def spoil(fields):
        by_kind = {"on sending": EPOCH_S + rig.now_s - 1, "none": None}
        if stamps == "set right":
            return fields | {"time_s": fields["time_s"] - 50 * (rig.now_s <= 60)}
        return fields | {"time_s": by_kind[stamps]}

    patch, sent = Sender((Scene(), Scene(90, rhythm="asystole"))), []
    await field.play(60, patch, spoil=lambda fields: sent.append(fields) or spoil(fields))
    await field.play(50, unheard=[patch])
    patch.unsent[:0] = sent[-45:] if stamps == "none" else []
    for _ in range(30):
        await field.play(2, patch, speed=1.5, spoil=spoil)
        assert not rig.status().live and rig.active()
    assert "asystole" in rig.active() and {each.boot for each in await rig.view.sessions(9)} == {"1"}


async def test_a_slow_clock_does_not_make_an_emergency_too_old_after_a_crash(field, rig):
    patch = Sender((Scene(), Scene(50, rhythm="asystole")))
    patch.clock_error_s = -2 * 3600
    await field.play(20, patch)
    await field.play(55, unheard=[patch])
    await field.play(5, patch, speed=3)
    await field.restart(clean=False)
    await field.play(12, patch, speed=3)
    assert field.told("asystole") == [("raised", "")]


async def test_lost_messages_are_gaps_and_no_overload(field, rig):
    chance, patches = np.random.default_rng(1), [Sender(name=f"p{number}") for number in range(15)]
    await field.play(40, *patches, spoil=lambda fields: fields if chance.random() > 0.25 else None)
    statuses = rig.view.devices()
    assert all(each.samples_lost_total and each.windows_total for each in statuses)
    assert not any(each.windows_shed_total for each in statuses)


# Out of sight.


@clean_or_not
@pytest.mark.parametrize("break_s", [0, 100])
async def test_a_restart_forgets_nobody_who_is_silent(field, rig, clean, break_s):
    await field.play(15, Sender())
    await field.change(break_s=break_s)
    await field.play(70)
    await field.restart(clean=clean)
    await field.play(10)
    assert rig.active() == ([] if break_s else ["no_data"])
    await field.play(30)
    assert rig.active() == ["no_data"] and field.told("no_data") == [("raised", "")]


@pytest.mark.parametrize("says_end", [False, True])
async def test_an_emergency_that_goes_out_of_sight_stays_until_a_person_closes_it(tmp_path, says_end):
    async with Rig(tmp_path, sessions={"idle_timeout_s": 20, "forget_after_s": 60}) as rig:
        field, patch = Field(rig), Sender(FIBRILLATION)
        await field.play(30, patch)
        await field.acknowledge_all()
        alarm_id = field.alarm("ventricular_rhythm").id
        with pytest.raises(ConflictError, match="still seen"):
            await rig.view.close_alarm(alarm_id)
        await field.play(1, patch, spoil=lambda fields: fields | {"end": says_end})
        await field.play(30)
        await field.acknowledge_all()
        await field.play(60)
        assert field.alarm("ventricular_rhythm").latched
        with pytest.raises(ConflictError, match="still open"):
            await rig.view.delete_session(field.alarm("ventricular_rhythm").session_id)
        assert (await rig.view.close_alarm(alarm_id)).reason == "closed"
        await field.play(2)
        assert rig.status() is None


async def test_a_closed_emergency_is_raised_again_if_it_comes_back_into_sight(field, rig):
    patch = Sender(FIBRILLATION)
    await field.play(30, patch)
    await field.play(10, patch, spoil=lambda _: None)
    await rig.view.close_alarm(field.alarm("ventricular_rhythm").id)
    await field.play(15, patch)
    assert [state for state, _ in field.told("ventricular_rhythm")] == ["raised", "cleared", "raised"]


async def test_a_named_wearer_is_missed_until_their_device_is_released(tmp_path):
    async with Rig(tmp_path, sessions={"idle_timeout_s": 20, "forget_after_s": 60}) as rig:
        field, patch = Field(rig), Sender()
        await field.play(10, patch)
        await field.change(name="Ana")
        await field.play(1, patch, spoil=lambda fields: fields | {"end": True})
        await field.play(100)
        assert rig.active() == ["no_data"]
        await field.change(release=True)
        await field.restart(clean=False)
        await field.play(30)
        assert rig.status() is None and field.told("no_data")[-1] == ("cleared", "Ana")
        await field.change(name="Ben")
        await field.play(10)
        assert rig.status().on_duty and field.alarm("no_data").wearer == "Ben"


# Breaks.


async def test_a_clock_that_is_set_back_brings_no_break_back(field, rig):
    await field.play(15, Sender())
    await field.change(break_s=20)
    await field.play(30)
    rig.wall_offset_s -= 3600
    await field.play(5)
    await field.restart(clean=True)
    await field.play(10)
    assert rig.active() == ["no_data"] and rig.status().wearer.break_until_s is None


async def test_fibrillation_under_movement_on_a_break_is_heard(field, rig):
    shaken = Scene(15, rhythm="vf", motion_mv=0.3, movement="running")
    patch = Sender((Scene(), shaken), has_acc=True)
    await field.play(12, patch)
    await field.change(break_s=600)
    await field.play(40, patch)
    assert any(each.kind == "ventricular_rhythm" or each.severity for each in rig.status().alarms)


# Whose signal it is.


async def test_a_backlog_belongs_to_whoever_wore_the_patch_when_it_was_sampled(field, rig):
    patch = Sender((Scene(), Scene(20, rhythm="vf"), Scene(40)))
    await field.change(name="Ana")
    await field.play(15, patch)
    await field.play(30, unheard=[patch])
    await field.change(hand_over=True, name="Ben")
    await field.play(10, unheard=[patch])
    await field.play(15, patch)
    assert field.told("ventricular_rhythm") == [("raised", "Ana")]
    assert field.told("no_data") == [
        (state, name) for name in ("Ana", "Ben") for state in ("raised", "cleared")
    ]
    sessions = await rig.view.sessions(9)
    worn = [(each.timeline[-1].wearer.name, round(each.duration_s)) for each in sessions]
    assert worn == [("Ben", 25), ("Ana", 30), ("Ana", 15)] and rig.status().heart_rate_bpm


async def test_the_next_wearer_of_a_silent_patch_is_missed_too(field, rig):
    await field.change(name="Ana", team="Red")
    await field.play(10, Sender())
    await field.play(90)
    await field.change(hand_over=True, name="Ben")
    await field.play(1)
    assert [(each.kind, each.wearer, each.team) for each in rig.status().alarms] == [
        ("no_data", "Ben", "Red")
    ]


async def test_clearing_a_name_leaves_the_history_with_its_owner(field, rig):
    patch = Sender()
    await field.change(name="Ana")
    await field.play(10, patch)
    await field.change(name="")
    await field.play(5, patch)
    names = [each.timeline[-1].wearer.name if each.timeline else "" for each in await rig.view.sessions(9)]
    assert names == ["", "Ana"]


async def test_a_form_from_before_a_hand_over_is_refused(field, rig):
    ana = (await field.change(name="Ana")).wearer
    await field.play(5, Sender())
    await field.change(note="dizzy", wearer_id=ana.id)
    await field.change(hand_over=True, name="Ben")
    with pytest.raises(ConflictError, match="now worn by Ben"):
        await field.change(note="still dizzy", wearer_id=ana.id)


@clean_or_not
async def test_a_wearers_limits_follow_them_to_another_device(field, rig, clean):
    await field.change(name="Ana", limits={"tachycardia_bpm": 100})
    await field.change(hand_over=True, name="Ben")
    await field.restart(clean=clean)
    await field.change("p2", name="ana")
    fast = (Scene(heart_rate_bpm=115),)
    await field.play(40, Sender(fast), Sender(fast, name="p2"))
    assert (rig.active("p1"), rig.active("p2")) == ([], ["tachycardia"])
