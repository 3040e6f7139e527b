"""Which jobs share a round."""

import asyncio

from monitor.live.jobs import Job, Outcome
from monitor.live.shard import Shard


class Noting:
    is_compiled = True

    def __init__(self):
        self.rounds = []

    async def run(self, jobs, abandoned, patience_s):
        self.rounds.append([job.end_index for job in jobs])
        return [Outcome() for _ in jobs]


def ask(shard, name, lane, signal_s):
    job = Job(shard.new_key(), None, (), [], name, signal_s)
    return asyncio.create_task(shard.run(job, lane, None))


async def test_live_jobs_never_wait_and_history_waits_for_those_that_join():
    shard, worker = Shard(), Noting()
    lanes = [("history", 200), *[("joining", 100)] * 4, *[("live", 300)] * 2, ("history", 200)]
    asked = [ask(shard, number, *each) for number, each in enumerate(lanes)]
    serving = asyncio.create_task(shard.serve(worker, 1, lambda: None))
    await asyncio.gather(*asked)
    serving.cancel()
    assert worker.rounds[:3] == [[5, 6, 1, 2, 3], [4, 0], [7]]


async def test_a_lost_worker_answers_every_job_that_waits_or_comes_later():
    shard = Shard()
    waiting = [ask(shard, 0, lane, 1) for lane in ("live", "joining", "history")]
    await asyncio.sleep(0)
    shard.close()
    assert await asyncio.gather(*waiting, ask(shard, 0, "live", 1)) == [None] * 4
