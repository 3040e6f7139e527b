"""A finished session in a store, without running a monitor."""

import asyncio
import time
from dataclasses import replace

from tests.support.rig import Rig


def store_session(data_dir, chunks, device="p1", **config):
    """Send the chunks through the real pipeline, and return the session's id. Call it outside a loop."""

    async def record():
        rig = Rig(data_dir, **config)
        rig.wall_offset_s = time.time()
        async with rig:
            for chunk in chunks:
                rig.pipeline.deliver(replace(chunk, device=device, end=False))
            watch = rig.pipeline.roster.watches[device]
            session = watch.session
            rig.pipeline.sessions.end(watch, "end")
            await rig.settle()
            await rig.pipeline.close()
            await rig.recorder.commit()
            return session.id

    return asyncio.run(record())
