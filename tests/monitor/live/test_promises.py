"""Whatever happens to a patch, its wearers and its monitor, in whatever order, four promises hold.

1. Whoever is on duty has a trusted, fresh rate or an active alarm.
2. A rate shown as live is of signal sampled within the limit, wherever the messages let that be known.
3. Every arrest of 15 s whose samples arrived is announced under the name of the person who had it, and is
   not cleared while it lasts.
4. No sample that was acknowledged is lost.

The decoders, the analysis and the store are real, and only the clock is not. Each seed is one history. To try
others, set PATCHWATCH_SEEDS to a range such as 100-2000.
"""

import asyncio
import contextlib
import os
import random
from collections import Counter
from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest

from drivers.protocols.sequencer import Sequencer
from monitor.fleet.calls import OwnerCalls
from monitor.model.wearers import WearerChange
from monitor.store import Store
from monitor.store.chunks import from_blocks
from tests.support.fleet import one_server
from tests.support.fleet_rig import FleetRig
from tests.support.rig import EPOCH_S, Rig
from tests.support.shift import ALARM_OF, LONGEST_S, Firmware, true_heart

CONFIG = {"sessions": {"idle_timeout_s": 40}}
BACKSTOP_S = 10 + 5
LIVE_WITHIN_S = 5 + 1  # and a message takes a second to fill
ARREST_S = 15
HISTORY_S = 420


def seeds(*usual):
    first, _, last = os.environ.get("PATCHWATCH_SEEDS", "").partition("-")
    return range(int(first), int(last or first) + 1) if first else usual


class Shift:
    """One history. A subclass says how messages reach its monitor, and how that is restarted."""

    def __init__(self, rig, seed):
        self.rig, self.chance, self.story = rig, random.Random(seed), []
        self.rhythms, ecg = true_heart(seed % 40)
        self.patch, self.other = Firmware(ecg, 0x100), None
        self.second = 0
        self.sampled, self.worn_by = {}, {}  # by true second
        self.wearer, self.hand_overs = "Wearer 0", []
        self.on_break_until_s = self.accounted_s = self.started_at_s = 0
        self.loss = self.repeats = self.reordering = 0.0
        self.speed = 1.0
        self.undatable = set()  # boots of which nothing told the monitor when they began
        self.judged, self.raised_with = set(), {}
        self.told_before = 0

    async def run(self):
        await self.change(name=self.wearer)
        await self.live(8)
        troubles = [getattr(self, name) for name in dir(self) if name.startswith("trouble_")]
        while self.second < HISTORY_S:
            trouble = self.chance.choice(troubles)
            self.story.append((self.second, trouble.__name__))
            await trouble()
            await self.live(self.chance.choice([0, 1, 3, 8, 20]))
        self.loss = self.repeats = self.reordering = 0.0
        self.speed = 1000
        await self.live(12)
        await self.check_nothing_is_lost()

    def note(self, **facts):
        self.story.append((self.second, facts))

    # What can happen.

    async def trouble_outage(self):
        chance, patch = self.chance, self.patch
        seconds, self.speed = chance.choice([3, 7, 20, 50, 80]), chance.choice([1.25, 1.5, 3, 1000])
        meanwhile = chance.choice(
            [None, None, self.trouble_hand_over, self.trouble_reboot, self.trouble_restart]
        )
        is_buffered, repeated = chance.random() < 0.8, chance.choice([0, 0, 5, 45])
        self.note(
            seconds=seconds,
            speed=self.speed,
            is_buffered=is_buffered,
            repeated=repeated,
            m=meanwhile and meanwhile.__name__,
        )
        await self.live(seconds // 2, is_linked=False)
        if meanwhile:
            await meanwhile(is_linked=False)
        await self.live(seconds - seconds // 2, is_linked=False)
        if not is_buffered:
            patch.unsent.clear()
        elif repeated and not any(each.has_arrived for each in patch.unsent):
            patch.unsent.extendleft(reversed(list(patch.sent)[-repeated:]))
        if chance.random() < 0.3 and patch.clock_error_s:
            await self.set_patch_clock(0.0)

    async def trouble_link_quality(self):
        self.loss, self.repeats, self.reordering = (self.chance.choice([0, 0, 0.2]) for _ in range(3))
        self.note(loss=self.loss, repeats=self.repeats, reordering=self.reordering)

    async def trouble_reboot(self, is_linked=True):
        times, every_s = (self.chance.choice([1, 1, 6]), self.chance.choice([3, 8])) if is_linked else (1, 0)
        self.note(times=times, every_s=every_s)
        for _ in range(times):
            self.patch.reboot()
            if self.chance.random() < 0.3:
                self.patch.rate_hz, self.patch.unit = (
                    self.chance.choice([250, 500]),
                    self.chance.choice(["uV", "mV"]),
                )
                self.note(rate_hz=self.patch.rate_hz, unit=self.patch.unit)
            await self.live(every_s)

    async def trouble_patch_clock(self):
        if not self.patch.unsent:
            self.patch.stamps = self.chance.choice(["sampling", "sampling", "sending", None])
        await self.set_patch_clock(self.chance.choice([0, 0, -3600, -50, 600]))

    async def set_patch_clock(self, error_s):
        self.patch.clock_error_s = error_s
        self.note(stamps=self.patch.stamps, error_s=error_s)

    async def trouble_second_patch(self):
        if not (self.patch.unsent or self.loss) and self.patch.index >= 5 * self.patch.rate_hz:
            self.other = Firmware(true_heart(41)[1], self.chance.randrange(0x1000, 0xFFFF))
            self.other.index = self.chance.choice([0, 50_000])
            self.note(index=self.other.index)
            await self.live(self.chance.choice([6, 20]))
            self.other = None
            await self.live(2)

    async def trouble_break(self):
        break_s = self.chance.choice([10, 40])
        await self.change(break_s=break_s)
        self.on_break_until_s = self.rig.now_s + break_s

    async def trouble_hand_over(self, is_linked=True):
        self.hand_overs.append(self.second)
        self.wearer, self.accounted_s = f"Wearer {len(self.hand_overs)}", self.rig.now_s
        self.on_break_until_s = 0
        await self.change(hand_over=True, name=self.wearer)

    async def trouble_acknowledgement(self):
        status = self.rig.status()
        for alarm in status.alarms + status.cleared_unseen:
            self.rig.pipeline.roster.acknowledge(alarm.id)

    async def trouble_lost_worker(self):
        self.rig.worker.dies_at = lambda jobs: 0

    # How time passes.

    async def live(self, seconds, is_linked=True):
        for _ in range(min(seconds, LONGEST_S - 1 - self.second)):
            self.sampled[self.second], self.worn_by[self.second] = self.patch.sample(self.second), self.wearer
            self.second += 1
            batch = self.next_batch() if is_linked else []
            for number, sampled in enumerate(batch):
                self.rig.now_s = max(self.rig.now_s, self.second - 1 + (number + 1) / len(batch))
                self.transmit(sampled)
            self.rig.now_s = self.second
            if self.other:
                self.other.sample(self.second - 1)
                self.send(self.other.encode(self.other.unsent.pop(), self.second), None)
            await self.settle()
            self.check()

    def next_batch(self):
        unsent, chance = self.patch.unsent, self.chance
        count = int(self.speed * self.second) - int(self.speed * (self.second - 1))
        batch = [unsent.popleft() for _ in range(min(count, len(unsent)))]
        self.patch.sent += [each for each in batch if each not in self.patch.sent]
        batch = [each for each in batch if chance.random() >= self.loss]
        # A message from before a reboot that comes after it is refused, and counted.
        if len(batch) > 1 and batch[-1].boot == batch[-2].boot and chance.random() < 3 * self.reordering:
            batch[-2:] = batch[-1], batch[-2]
        return batch + [each for each in batch[-1:] if chance.random() < self.repeats]

    def transmit(self, sampled):
        patch, is_first = (
            self.patch,
            not any(s.has_arrived for s in self.sampled.values() if s.boot == sampled.boot),
        )
        is_dated = patch.stamps == "sampling" and patch.clock_error_s == self.rig.wall_offset_s - EPOCH_S
        if is_first and not is_dated and self.rig.now_s - sampled.second > 2:
            self.undatable.add(sampled.boot)
        if sampled.arrived_at_s <= self.started_at_s and not self.is_near_the_end(sampled):
            self.undatable |= {each.boot for each in patch.sent}  # such a repeat looks like a reboot
        if not (sampled.has_arrived or self.is_given_up(sampled)):
            sampled.arrived_at_s = self.rig.now_s
        self.send(patch.encode(sampled, self.rig.now_s), sampled if sampled.has_arrived else None)

    def is_near_the_end(self, sampled):
        """Of what had arrived before the monitor's start, of which it remembers only where that ended."""
        last = [each for each in self.sampled.values() if each.arrived_at_s <= self.started_at_s][-1]
        return sampled.boot == last.boot and 2 * sampled.index > last.index + last.rate_hz

    def is_given_up(self, sampled):
        """A message that was lost is not taken any more once a later one has waited for it."""
        later = map(self.sampled.get, range(sampled.second + 1, self.second))
        return any(each.arrived_at_s < self.rig.now_s - 0.9 for each in later)

    # What must hold.

    def check(self):
        status = self.rig.status()
        assert status is not None and status.on_duty and not self.rig.pipeline.counters.analysis_errors
        self.check_someone_is_watching(status)
        self.check_rate_is_fresh(status)
        self.check_arrests_are_announced()
        self.check_no_arrest_is_cleared_while_it_lasts()

    def check_someone_is_watching(self, status):
        own = [
            alarm for alarm in status.alarms if alarm.wearer == self.wearer and alarm.kind != "tachycardia"
        ]
        if status.heart_rate_bpm or self.rig.now_s <= self.on_break_until_s:
            self.accounted_s = self.rig.now_s
        assert own or self.rig.now_s - self.accounted_s <= BACKSTOP_S, "no rate, and no alarm"

    def check_rate_is_fresh(self, status):
        if not status.live:
            assert (status.heart_rate_bpm, status.window, status.second) == (None,) * 3
        newest = max(
            (each for each in self.sampled.values() if each.has_arrived), key=lambda each: each.second
        )
        if status.heart_rate_bpm and newest.boot not in self.undatable and not self.other:
            assert self.rig.now_s - (newest.second + 1) <= LIVE_WITHIN_S, "an old rate is shown as live"
            assert self.worn_by[newest.second] == self.wearer, "someone else's rate is shown"

    def check_arrests_are_announced(self):
        def run_of(second):
            return self.rhythms[second], self.worn_by[second], self.sampled[second].has_arrived

        for (rhythm, wearer, has_arrived), run in groupby(range(self.second), run_of):
            first, *_ = seconds = list(run)
            if rhythm == "sinus" or not has_arrived or len(seconds) < ARREST_S or first in self.judged:
                continue
            # A message behind a gap waits up to 2 s for what is missing.
            self.raised_with.setdefault(("due", first), self.rig.now_s + 3)
            if self.rig.now_s >= self.raised_with["due", first]:
                self.judged.add(first)
                if self.can_be_known(rhythm, wearer, seconds):
                    self.check_is_announced(ALARM_OF[rhythm], wearer, first)

    def can_be_known(self, rhythm, wearer, seconds):
        """A still line is asystole only in someone whose beats were seen. And a name needs a date."""
        earlier = range(seconds[0])
        beats = "".join("1" if self.is_beating(second, wearer) else "0" for second in earlier)
        is_dated = not self.hand_overs or all(
            self.sampled[each].boot not in self.undatable for each in self.near(seconds)
        )
        return is_dated and (rhythm == "vf" or "1" * 10 in beats)

    def near(self, seconds):
        """Those, and the ones before them of the same wearer."""
        return [each for each in range(seconds[-1] + 1) if self.worn_by[each] == self.worn_by[seconds[0]]]

    def is_beating(self, second, wearer):
        return (self.rhythms[second], self.worn_by[second], self.sampled[second].has_arrived) == (
            "sinus",
            wearer,
            True,
        )

    def check_is_announced(self, kind, wearer, first):
        theirs = [alarm for alarm in self.rig.announced if (alarm.kind, alarm.wearer) == (kind, wearer)]
        cleared_s = {alarm.id: self.raised_with.get(("cleared", alarm.id), self.second) for alarm in theirs}
        assert any(second > first for second in cleared_s.values()), f"{kind} from {first} s is not announced"

    def check_no_arrest_is_cleared_while_it_lasts(self):
        told, self.told_before = self.rig.announced[self.told_before :], len(self.rig.announced)
        newest = max(each.second for each in self.sampled.values() if each.has_arrived)
        for alarm in (each for each in told if each.kind in ALARM_OF.values() and each.device == "p1"):
            raised_with = self.raised_with.setdefault(alarm.id, newest)
            if alarm.state == "cleared":
                self.raised_with["cleared", alarm.id] = self.second
                seen = self.rhythms[max(raised_with - 12, 0) : newest + 1]
                has_ended = sum(ALARM_OF.get(rhythm) != alarm.kind for rhythm in seen) >= 3
                assert has_ended or alarm.late or self.raised_with[alarm.id] == newest, (
                    f"{alarm} is cleared too soon"
                )
        counts = Counter((alarm.id, alarm.state, alarm.repeat) for alarm in self.rig.announced)
        assert max(counts.values(), default=0) <= 1 or self.may_repeat, "a message was sent twice"

    async def check_nothing_is_lost(self):
        acknowledged, stored = await self.acknowledged(), {}
        for session, chunks in await self.stored():
            for chunk in chunks:
                boot = session.boot.partition("~")[0]
                stored |= {
                    (boot, chunk.index + at): value for at, value in enumerate(chunk.samples[0].tolist())
                }
        assert len(acknowledged) > HISTORY_S / 10
        for each in acknowledged:
            found = [stored.get((each.label, each.index + at), np.nan) for at in range(each.rate_hz)]
            assert np.allclose(found, each.samples[0]), f"second {each.second} is lost"


class OneMachine(Shift):
    """A broker keeps each message until it is acknowledged, and sends the others again after a restart."""

    may_repeat = False

    def __init__(self, rig, seed):
        super().__init__(rig, seed)
        self.sequencer, self.unacknowledged, self.safe = Sequencer(rig.pipeline), [], set()

    def send(self, payload, sampled):
        self.unacknowledged.append(receipt := (payload, sampled))
        self.sequencer.receive("p1", payload, self.rig.now_s, receipt)

    async def settle(self):
        self.sequencer.expire(self.rig.now_s)
        await self.rig.settle(whole_seconds=True)
        self.rig.pipeline.tick()
        if self.chance.random() < 0.4:
            await self.acknowledge()

    async def acknowledge(self):
        held = {id(receipt) for receipt in self.sequencer.waiting()}
        await self.rig.recorder.commit()
        self.safe |= {receipt[1] for receipt in self.unacknowledged if id(receipt) not in held} - {None}
        self.unacknowledged = [receipt for receipt in self.unacknowledged if id(receipt) in held]

    async def change(self, **change):
        await self.rig.view.change_wearer("p1", WearerChange(**change))

    async def trouble_host_clock(self):
        self.rig.wall_offset_s = EPOCH_S + self.chance.choice([0, 0, -3600, 3600])
        self.note(host_error_s=self.rig.wall_offset_s - EPOCH_S)
        # A break is over once either clock says so, and a restart knows only this one.
        self.undatable |= {each.boot for each in self.patch.unsent}

    async def trouble_restart(self, is_linked=True):
        rig, is_clean = self.rig, self.chance.random() < 0.5
        self.note(is_clean=is_clean)
        if is_clean:
            self.sequencer.flush()
            await rig.pipeline.close()
            await self.acknowledge()
        else:
            self.may_repeat = True  # what was sent and not yet stored is rightly sent again
        await rig.crash()
        await rig.start()
        self.accounted_s = self.started_at_s = rig.now_s
        self.sequencer = Sequencer(rig.pipeline)
        again, self.unacknowledged = self.unacknowledged, []
        rig.pipeline.expect_backlog()
        for payload, sampled in again:
            self.send(payload, sampled)
        await rig.settle(whole_seconds=True)

    async def acknowledged(self):
        await self.acknowledge()
        return self.safe

    async def stored(self):
        await self.rig.crash()
        with Store(self.rig.config.data_dir) as store:
            sessions = [store.find(each.id) for each in store.sessions()]
            return [
                (each.record, [replace(c, index=c.index + each.record.first_index) for c in each.chunks()])
                for each in sessions
            ]


class Fleet(Shift):
    """The stream has acknowledged a message as soon as it holds it."""

    may_repeat = False

    def __init__(self, rig, seed):
        super().__init__(rig, seed)
        self.safe = set()

    def send(self, payload, sampled):
        self.rig.publish("p1", payload)
        self.safe |= {sampled} - {None}

    async def settle(self):
        await self.rig.settle()

    async def change(self, **change):
        changing = asyncio.create_task(OwnerCalls(self.rig.owner).change_wearer("p1", WearerChange(**change)))
        while not changing.done():  # commits are a moment apart
            self.rig.now_s += 0.002
            await asyncio.wait([changing], timeout=0.005)
        changing.result()

    async def trouble_restart(self, is_linked=True):
        """The owner's last writes may be lost, unanswered, or arrive after its successor's claim."""
        rig, link = self.rig, self.rig.link
        last_writes = self.chance.choice(["handed over", "stored", "lost", "unanswered", "late"])
        self.note(last_writes=last_writes)
        if last_writes == "handed over":
            await rig.hand_over()
        elif last_writes != "stored":
            link.held, self.may_repeat = [], True
            await self.live(self.chance.choice([1, 6]), is_linked)
        await rig.crash()
        if last_writes == "unanswered":
            await link.let_through()
        await rig.start(after_claim=link.let_through if last_writes == "late" else None)
        await link.close()
        self.accounted_s = self.started_at_s = rig.now_s
        self.told_before = len(rig.announced)
        await rig.settle()

    async def acknowledged(self):
        await self.rig.hand_over()
        return self.safe

    async def stored(self):
        store = self.rig.store
        return [
            (each, list(from_blocks(each, await store.sample_blocks(each.id, 0, 2**53, 1000))))
            for each in await store.sessions(1000, None, None)
        ]


@contextlib.contextmanager
def telling_the_story(shift):
    try:
        yield
    except AssertionError as error:
        told = [(each.kind, each.state, each.wearer, each.late, each.reason) for each in shift.rig.announced]
        error.add_note(f"at {shift.second} s, after {shift.story[-14:]}\nthe last messages: {told[-8:]}")
        raise


@pytest.mark.parametrize("seed", seeds(0, 3, 15, 24, 30, 33, 34, 49, 56, 106, 139, 153, 199, 225, 244, 278))
async def test_the_promises_hold_in_any_history(tmp_path, seed):
    async with Rig(tmp_path, **CONFIG) as rig:
        with telling_the_story(shift := OneMachine(rig, seed)):
            await shift.run()


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with one_server(tmp_path_factory.mktemp("nats")) as local:
        yield local


@pytest.mark.parametrize("seed", seeds(0, 1, 2))
async def test_the_promises_hold_through_any_failovers(server, monkeypatch, seed):
    async with FleetRig(server, monkeypatch, **CONFIG) as rig:
        try:
            with telling_the_story(shift := Fleet(rig, seed)):
                await shift.run()
        finally:
            await rig.link.close()
