"""Cutting and joining runs of chunks."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from drivers.chunk import Chunk
from monitor.store import sample_codec
from monitor.store.records import SampleBlock, SessionRecord


def to_block(session_id: str, chunks: list[Chunk]) -> SampleBlock:
    data = sample_codec.encode({session_id: chunks})
    return SampleBlock(session_id, chunks[0].index, chunks[-1].end_index, data)


def from_blocks(session: SessionRecord, blocks: Iterable[SampleBlock]) -> Iterator[Chunk]:
    for block in blocks:
        yield from (chunk for _, chunk in sample_codec.decode(block.data, {session.id: session}))


def cut(chunk: Chunk, first_index: int, end_index: int) -> Chunk:
    """The part of a chunk within a range that it reaches into."""
    skipped, end = max(first_index - chunk.index, 0), min(end_index - chunk.index, chunk.count)
    if skipped == 0 and end == chunk.count:
        return chunk
    return replace(
        chunk,
        samples=chunk.samples[:, skipped:end],
        index=chunk.index + skipped,
        time_s=None if chunk.time_s is None else chunk.time_s + skipped / chunk.rate_hz,
        rr_s=chunk.rr_s if end == chunk.count else (),
    )


def within(chunks: Iterable[Chunk], first_index: int, end_index: int) -> Iterator[Chunk]:
    for chunk in chunks:
        if chunk.index >= end_index:
            return
        if chunk.end_index > first_index:
            yield cut(chunk, first_index, end_index)


def join(chunks: Iterable[Chunk], channels: int, first_index: int, end_index: int) -> NDArray[np.float64]:
    """The samples of a range, with NaN where there are none."""
    samples = np.full((channels, max(end_index - first_index, 0)), np.nan)
    for chunk in within(chunks, first_index, end_index):
        samples[:, chunk.index - first_index : chunk.end_index - first_index] = chunk.samples
    return samples


def count_missing(chunk: Chunk) -> int:
    """How many of its samples are NaN on every channel. With the leads off there was nothing to lose."""
    if chunk.samples.size and not chunk.lead_off and math.isnan(chunk.samples.min()):
        return int(np.isnan(chunk.samples).all(axis=0).sum())
    return 0
