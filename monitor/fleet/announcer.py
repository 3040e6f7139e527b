"""In a fleet, a message waits a moment for its alarm to be stored.

A successor finds a lasting condition again, but under the same id only if it sees the same onset. A new
analysis does not, and `no_data` is named after the time of day. Stored first, the alarm is simply taken over.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from monitor.fleet.partition_writer import PartitionWriter
from monitor.live.announcer import Announcer
from monitor.model.outgoing import OutgoingAlarm
from monitor.notify import Notifier

_STORED_WITHIN_S = 0.5  # then it goes anyway: better told twice than late


class FleetAnnouncer(Announcer):
    def __init__(self, writer: PartitionWriter, notifier: Notifier, may_send: Callable[[], bool]) -> None:
        super().__init__(writer.queue, notifier, may_send)
        self._writer = writer
        self._held: asyncio.Queue[OutgoingAlarm] = asyncio.Queue()  # emptied twice a second at least

    def _post(self, outgoing: OutgoingAlarm) -> None:
        self._held.put_nowait(outgoing)

    async def run(self) -> None:
        while True:
            held = [await self._held.get()]
            held += [self._held.get_nowait() for _ in range(self._held.qsize())]
            with suppress(TimeoutError):
                async with asyncio.timeout(_STORED_WITHIN_S):
                    await self._writer.saved()
            for outgoing in held:
                super()._post(outgoing)
