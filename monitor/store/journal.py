"""The newest samples of open sessions, which are in the journal and not yet in blocks."""

import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from drivers.chunk import Chunk
from monitor.model.sessions import SessionRecord
from monitor.store import rows, sample_codec
from monitor.store.archive import DamagedError
from monitor.store.chunks import count_missing, to_block
from monitor.store.records import Record
from monitor.store.tables import Tables

# A session's row is ahead of its blocks only by samples that a full queue has dropped.
_LONGEST_LEAD_S = 86400.0


@dataclass(slots=True)
class Tail:
    session: SessionRecord  # brought up to the end of the chunks
    chunks: list[Chunk] = field(default_factory=list)


def read_tails(tables: Tables, sessions: Iterable[SessionRecord]) -> dict[str, Tail]:
    """Call it in the transaction in which the sessions were read."""
    tails = {session.id: Tail(session) for session in sessions}
    unfinished = {key: tail.session for key, tail in tails.items() if tail.session.ended_at_s is None}
    ends = {key: tables.end_of_blocks(session) for key, session in unfinished.items()}
    for key, end_index in ends.items():
        if end_index > unfinished[key].end_index:  # a block is written ahead of its session's row
            tails[key].session = replace(unfinished[key], end_index=end_index)
        elif unfinished[key].end_index - end_index > _LONGEST_LEAD_S * unfinished[key].rate_hz:
            tables.damage.note(
                f"The store has damage in the length of session {key}, which now ends with its samples."
            )
            tails[key].session = replace(unfinished[key], end_index=end_index)
    for received_at_s, chunks in _entries(tables, unfinished) if unfinished else ():
        for key, chunk in chunks:
            if chunk.end_index <= ends[key]:
                continue
            tail = tails[key]
            tail.chunks.append(chunk.part(ends[key], chunk.end_index))
            ends[key] = chunk.end_index
            known = tail.session.end_index
            if chunk.end_index > known:
                lost = max(chunk.index - known, 0) + count_missing(chunk.part(known, chunk.end_index))
                tail.session = replace(
                    tail.session,
                    end_index=chunk.end_index,
                    samples_lost=tail.session.samples_lost + lost,
                    last_data_at_s=received_at_s,
                )
    return tails


def replacements(tails: Mapping[str, Tail]) -> list[Record]:
    """Once these are written, the journal that the tails were read from is not needed."""
    blocks = [to_block(key, tail.chunks) for key, tail in tails.items() if tail.chunks]
    return [*blocks, *(tail.session for tail in tails.values())]


def fold_into_blocks(tables: Tables) -> None:
    """Empty the journal that a monitor left when it died. Only for the holder of the lock."""
    with tables.transaction():
        tables.write(replacements(read_tails(tables, tables.unfinished())))
        tables.trim_journal(math.inf)


def _entries(
    tables: Tables, sessions: Mapping[str, SessionRecord]
) -> Iterator[tuple[float, list[tuple[str, Chunk]]]]:
    """When each entry that is whole was received, and its chunks of these sessions."""
    for received_at_s, data in tables.journal():
        if rows.is_time(received_at_s) and isinstance(data, bytes):
            with contextlib.suppress(DamagedError):
                yield received_at_s, list(sample_codec.decode(data, sessions))
                continue
        tables.damage.note(
            "The store has damage in its journal, so a moment of samples from before the last stop is a gap. "
            "The monitor mends the journal itself; check the disk."
        )
