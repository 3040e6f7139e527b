"""Patch messages for tests, and a Sink that keeps what it is given."""

import asyncio
import contextlib
import json
import time
from collections import Counter

import numpy as np

COUNT = 125


def payload(number=0, **fields):
    """The JSON message `number` of a ramp, in which each sample equals its index."""
    index = number * COUNT
    message = {"v": 1, "boot": "a", "index": index, "rate_hz": 250, "unit": "uV"}
    return json.dumps({**message, "samples": list(range(index, index + COUNT)), **fields}).encode()


def ramp(device, start, stop):
    return [(device, payload(number)) for number in range(start, stop)]


class KeepingSink:
    """`durable` returns only while `disk` is set."""

    def __init__(self, positions=None):
        self.chunks = []
        self.rejected = Counter()
        self.notes = Counter()
        self.positions = positions or {}
        self.commits = 0
        self.disk = asyncio.Event()
        self.disk.set()

    def deliver(self, chunk):
        self.chunks.append(chunk)

    def reject(self, reason, device=None):
        self.rejected[reason] += 1

    def note(self, event, device, count=1):
        self.notes[event] += count

    def link(self, device, state, detail=""):
        pass

    def position(self, device):
        return self.positions.get(device)

    async def durable(self):
        await self.disk.wait()
        await asyncio.sleep(0.002)
        self.commits += 1

    def holds_ramp(self, device, start, stop):
        samples = np.concatenate([chunk.samples[0] for chunk in self.chunks if chunk.device == device])
        return np.array_equal(samples, np.arange(start * COUNT, stop * COUNT))


async def eventually(condition, timeout_s=90):
    deadline_s = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline_s, "gave up waiting"
        await asyncio.sleep(0.02)


@contextlib.asynccontextmanager
async def running(source, sink, *, until_ready=True):
    task = asyncio.create_task(source.run(sink))
    try:
        if until_ready:
            await eventually(lambda: source.ready or task.done())
        yield task
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task
