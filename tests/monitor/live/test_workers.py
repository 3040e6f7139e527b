"""Analysis workers as real processes, and how sessions are shared among them."""

import os
import signal

from monitor.live import workers
from monitor.live.worker_process import WorkerProcess
from tests.support.rig import Patch, Rig, essentials, undisturbed


async def test_a_process_that_dies_or_hangs_is_replaced_and_the_result_is_undisturbed(tmp_path, monkeypatch):
    started, patch = [], Patch()

    def make_worker():
        started.append(WorkerProcess())
        return started[-1]

    monkeypatch.setattr(workers, "_PATIENCE_S", 1.0)
    async with Rig(tmp_path, make_worker=make_worker) as rig:
        for number in (signal.SIGKILL, signal.SIGSTOP):
            await rig.play(35, patch)
            victim, replaced = started[-1]._process, rig.workers.replaced
            os.kill(victim.pid, number)
            await rig.play(3, patch, settle=False)
            await rig.until(lambda replaced=replaced: rig.workers.replaced > replaced)
            assert not rig.status().live and "being replaced" in rig.view.health().problems[0]
            await rig.play(1, patch)
            assert rig.status().heart_rate_bpm and victim.exitcode is not None
        await rig.view.end_session(rig.status().session_id)
        assert essentials(await rig.last_result()) == essentials(undisturbed([Patch().chunk(78)]))


async def test_workers_are_started_as_devices_need_them_up_to_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_ANALYZERS_A_WORKER", 4)
    async with Rig(tmp_path, limits={"analysis_workers": 3}) as rig:
        counts = []
        for number in range(21):
            await rig.burst(1, Patch(f"p{number}"))
            await rig.until(lambda: all(shard.is_ready for shard in rig.workers._shards))
            counts.append([len(shard.keys) for shard in rig.workers._shards])
        assert counts[3] == [4] and counts[-1] == [7, 7, 7]


async def test_samples_wait_for_the_rest_of_their_second_but_not_for_long(tmp_path):
    async with Rig(tmp_path) as rig:
        patch = Patch()
        await rig.play(12, patch)
        (session,) = rig.pipeline.sessions.unfinished.values()
        rig.now_s += 0.5
        rig.pipeline.deliver(patch.chunk(0.5))
        rig.pipeline.tick()
        rounds = rig.rounds
        await rig.until(lambda: rig.rounds > rounds)
        assert session.seconds_at(session.analysis.index) == 12 and rig.status().live
        rig.now_s += 1.1
        rig.pipeline.tick()
        await rig.settle()
        assert session.seconds_at(session.analysis.index) == 12.5
