"""Whatever happens, in whatever order, every sample is stored once and every result is the core's."""

import asyncio
import random

import numpy as np
import pytest

from firmware_sim.script import Scene
from monitor.live import overload, session, shard
from monitor.store import Store, recorder
from tests.support.rig import EPOCH_S, Patch, essentials, undisturbed

EVENTFUL = (Scene(), Scene(15, heart_rate_bpm=170, ramp_s=1), Scene(45, lead_off=True), Scene(55))


@pytest.mark.parametrize("seed", range(3))
async def test_a_random_day(rig, monkeypatch, seed):
    monkeypatch.setattr(session, "_CHECKPOINT_EVERY_S", 7)
    monkeypatch.setattr(shard, "_HISTORY_S", 9)
    monkeypatch.setattr(recorder, "_BLOCK_AGE_S", 11)
    monkeypatch.setattr(overload, "_FROM_LAG_S", 1000)
    chance, sent = random.Random(seed), {"p1": [], "p2": []}
    patches = [Patch("p1", EVENTFUL, clock_s=EPOCH_S), Patch("p2", EVENTFUL)]

    def send(patch, seconds, **fields):
        sent[patch.name].append(patch.chunk(seconds, **fields))
        rig.pipeline.deliver(sent[patch.name][-1])

    async def limit_disk(pages):
        writer = rig.archive._writer.connection
        await rig.archive._in(
            rig.archive._writing, lambda: writer.execute(f"PRAGMA max_page_count = {pages}").close()
        )

    async def store_everything():
        await limit_disk(2**30)
        await rig.until(lambda: rig.view.health().store_ok)
        await rig.recorder.durable()
        if not rig.view.health().store_ok:
            await store_everything()

    weights = {"live": 12, "burst": 2, "gap": 2, "silence": 2, "reboot": 1, "end": 1, "full": 1, "crash": 2}
    weights["lose worker"] = 2
    for step, action in enumerate(chance.choices(list(weights), list(weights.values()), k=40)):
        patch = chance.choice(patches)
        if action == "live":
            for _ in range(chance.randint(1, 6)):
                for each in patches:
                    send(each, chance.choice([0.996, 1, 1.004]))
                await rig.play(1, settle=False)
                await asyncio.sleep(0.001)
        elif action == "burst":
            send(patch, chance.uniform(1, 80))
        elif action == "gap":
            patch.index += chance.choice([1, 300, 20000])
        elif action == "silence":
            await rig.play(chance.choice([7, 30, 70]), settle=False)
        elif action == "reboot":
            patch.boot, patch.index = f"boot-{step}", 0
        elif action == "end":
            send(patch, chance.choice([0, 1]), end=True)
        elif action == "full":
            await limit_disk(1)
        elif action == "lose worker":
            rig.worker.dies_at = lambda jobs: 0
        else:
            await store_everything()
            await rig.crash()
            await rig.start()
    await store_everything()
    await rig.pipeline.close()
    await rig.recorder.commit()

    assert rig.pipeline.counters.analysis_errors == 0
    assert {alarm.kind for alarm in await rig.view.alarms(1000) if alarm.is_in_view} <= {
        "tachycardia",
        "no_data",
        "lead_off",
        "poor_signal",
    }
    with Store(rig.config.data_dir) as store:
        for name, chunks in sent.items():
            sessions = [store.find(info.id) for info in reversed(store.sessions(device=name))]
            stored = [chunk.samples for each in sessions for chunk in each.chunks()]
            assert np.array_equal(np.hstack(stored), np.hstack([chunk.samples for chunk in chunks]))
            for found in sessions:
                result, expected = found.result().to_dict(), undisturbed(found.chunks())
                for each in (result, expected):  # an idle session's own no_data aside
                    each["alarms"] = [alarm for alarm in each["alarms"] if alarm["kind"] != "no_data"]
                assert essentials(result) == essentials(expected)
