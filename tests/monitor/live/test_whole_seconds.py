"""When a steady stream's samples are handed to the analysis."""

import asyncio

from tests.support.rig import RATE_HZ, Patch, Rig


async def test_half_a_second_that_comes_during_a_job_waits_for_its_rest_but_not_for_ever(tmp_path):
    async with Rig(tmp_path) as rig:
        await rig.play(8, patch := Patch())
        full = rig.pipeline.roster.watches["p1"].session.analysis
        rig.may_analyse.clear()
        for seconds in (1.0, 0.5):
            rig.now_s += seconds
            rig.pipeline.deliver(patch.chunk(seconds))
            await asyncio.sleep(0.01)
        rig.may_analyse.set()
        await rig.until(lambda: full.index >= 9 * RATE_HZ)
        await asyncio.sleep(0.2)
        assert full.index == 9 * RATE_HZ

        rig.now_s += 1.5
        rig.pipeline.tick()
        await rig.settle()
