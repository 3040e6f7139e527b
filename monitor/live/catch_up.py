"""What unfinished sessions read from the store. Nothing live waits for it.

A read is tried again for as long as it may yet work. What is damaged is done without: the store names it.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from typing import TypeVar

from drivers.chunk import Chunk
from monitor.analysis.settings import AnalysisSettings
from monitor.model.sessions import SessionRecord
from monitor.result import Summary
from monitor.store.archive import Archive, DamagedError, StoreError
from monitor.store.chunks import from_blocks
from monitor.store.history import History
from monitor.store.records import Checkpoint, SampleBlock

_log = logging.getLogger(__name__)
_T = TypeVar("_T")

_RETRY_S = 1.0
_READS_AT_ONCE = 8  # in a fleet each waits for a server, and a takeover for all of them
# Each session holds what was fetched until it is analysed, so among many it gets one block at a time.
_BLOCKS_FOR_ALL = 8


class CatchUp:
    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._reading = asyncio.Semaphore(_READS_AT_ONCE)
        self._grading = asyncio.Semaphore(1)

    async def checkpoint(self, session_id: str) -> Checkpoint | None:
        try:
            return await _in_turn(self._reading, lambda: self._archive.checkpoint(session_id))
        except DamagedError:
            return None

    async def samples(
        self, session: SessionRecord, first_index: int, end_index: int, sessions: int
    ) -> tuple[list[Chunk], int]:
        """The first of those in a range, and the index before which the store has no others."""
        wanted = (session.id, first_index, end_index, max(_BLOCKS_FOR_ALL // sessions, 1))
        try:
            blocks = await _in_turn(self._reading, lambda: self._archive.sample_blocks(*wanted))
        except DamagedError:
            blocks = []
        chunks = await asyncio.to_thread(_decode, session, blocks)
        return chunks, blocks[-1].end_index if blocks else end_index

    async def grade(self, session: SessionRecord, settings: AnalysisSettings) -> Summary | None:
        """None if grading fails."""

        async def attempt() -> Summary:
            result = await History(self._archive).result(session.id)
            return await asyncio.to_thread(result.finish, settings.model_dir, settings.artefact_rule)

        try:
            return await _in_turn(self._grading, attempt)
        except Exception:
            _log.exception("%s: session %s is stored, but has no grade", session.device, session.id)
            return None


async def _in_turn(turns: asyncio.Semaphore, read: Callable[[], Awaitable[_T]]) -> _T:
    while True:
        try:
            async with turns:
                return await read()
        except DamagedError:
            raise
        except StoreError:  # the monitor's problems say why
            await asyncio.sleep(_RETRY_S)


def _decode(session: SessionRecord, blocks: list[SampleBlock]) -> list[Chunk]:
    chunks: list[Chunk] = []
    for block in blocks:
        try:
            chunks += from_blocks(session, [block])
        except StoreError as error:
            time_s = session.seconds_at(block.first_index)
            _log.error("session %s has a gap at %.0f s: %s", session.id, time_s, error)
    return chunks
