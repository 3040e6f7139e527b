"""A finished session in a store, without running a monitor."""

import asyncio
import contextlib
from dataclasses import replace

from monitor.config import Config
from monitor.live.pipeline import Pipeline
from monitor.store.sqlite_archive import SqliteArchive


def store_session(data_dir, chunks, device="p1", **config):
    """Send the chunks through the real pipeline, and return the session's id. Call it outside a loop."""

    async def record():
        with contextlib.closing(SqliteArchive(data_dir)) as archive:
            archive.claim()
            pipeline = Pipeline(Config(data_dir=data_dir, **config), archive, lambda alarm: None)
            await pipeline.open()
            running = asyncio.create_task(pipeline.run())
            for chunk in chunks:
                pipeline.deliver(replace(chunk, device=device, end=False))
            session = pipeline.roster.devices[device].session
            pipeline.roster.end(session, "end")
            closing = asyncio.create_task(pipeline.close())
            done, _ = await asyncio.wait([running, closing], return_when=asyncio.FIRST_COMPLETED)
            running.cancel()
            await asyncio.wait([running])
            done.pop().result()
            return session.id

    return asyncio.run(record())
