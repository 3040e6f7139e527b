"""How records lie in the store's stream. It is one stream, so that one atomic batch can hold a commit.

partition.<number>      its owner, and how far its devices are stored; each message replaces the last
session.<id>            the SessionRecord; replaced
samples.<id>            its sample blocks, in order
events.<id>             its event blocks, in order
analysis.<id>           its checkpoint, at last replaced by its grading
alarm.<id>              the AlarmRecord; replaced
assignment.<device>.<milliseconds>      the Assignment; replaced
list.<kind>.<day>.<device>.<session>.<milliseconds>.<id>       empty: the name is the index entry
day.<kind>.<day>        empty: there are entries on this day
"""

import re
import struct
import zlib
from dataclasses import dataclass
from typing import Literal

from monitor.model.alarm_record import AlarmRecord
from monitor.model.sessions import SessionRecord
from monitor.model.wearers import Assignment
from monitor.store import wire
from monitor.store.records import Checkpoint, EventBlock, Grading, SampleBlock

STREAM = "PATCHWATCH_STORE"
FORMAT = "1"
ROOT = "patchwatch-store"
DAY_S = 86400

Listed = Literal["session", "alarm"]

_TOKEN = re.compile(r"[A-Za-z0-9_-]{1,200}")
_SAMPLES, _EVENTS, _CHECKPOINT = struct.Struct("<qq"), struct.Struct("<qdd"), struct.Struct("<cqq")
_IS_CHECKPOINT, _IS_GRADING = b"C", b"G"


@dataclass(frozen=True, slots=True)
class Message:
    subject: str
    data: bytes = b""
    replaces: bool = True  # all earlier ones on its subject


def token(name: str) -> str:
    """Names come from URLs too. One that would be a wildcard or several tokens names nothing."""
    if not _TOKEN.fullmatch(name):
        raise KeyError(name)
    return name


def subject(kind: str, name: str) -> str:
    return f"{ROOT}.{kind}.{token(name)}"


def record_message(record: SessionRecord | AlarmRecord) -> Message:
    kind = "session" if isinstance(record, SessionRecord) else "alarm"
    return Message(subject(kind, record.id), wire.dump(record))


def assignment_message(record: Assignment) -> Message:
    return Message(f"{subject('assignment', record.device)}.{round(record.from_s * 1000)}", wire.dump(record))


def list_subject(record: SessionRecord | AlarmRecord) -> str:
    if isinstance(record, SessionRecord):
        kind, session_id, time_s = "session", record.id, record.started_at_s
    else:
        kind, session_id, time_s = "alarm", record.session_id or "-", record.raised_at_s
    day = int(time_s // DAY_S)
    return f"{ROOT}.list.{kind}.{day}.{record.device}.{session_id}.{int(time_s * 1000)}.{record.id}"


def list_messages(record: SessionRecord | AlarmRecord) -> list[Message]:
    entry = list_subject(record)
    kind, day = entry.split(".")[2:4]
    return [Message(entry, replaces=False), Message(f"{ROOT}.day.{kind}.{day}")]


def list_order(entry: str) -> tuple[int, int, str]:
    """The day, the time and the id."""
    *_, day, _, _, time_ms, record_id = entry.split(".")
    return int(day), int(time_ms), record_id


def samples_message(block: SampleBlock, *, is_first: bool) -> Message:
    header = _SAMPLES.pack(block.first_index, block.end_index)
    return Message(subject("samples", block.session_id), header + block.data, is_first)


def read_samples(session_id: str, data: bytes) -> SampleBlock:
    first_index, end_index = _SAMPLES.unpack_from(data)
    return SampleBlock(session_id, first_index, end_index, data[_SAMPLES.size :])


def events_message(block: EventBlock) -> Message:
    """Block 0 replaces all others: the analysis has begun again."""
    header = _EVENTS.pack(block.number, block.start_s, block.end_s)
    return Message(
        subject("events", block.session_id), header + zlib.compress(block.data, 1), not block.number
    )


def read_events(session_id: str, data: bytes) -> EventBlock:
    number, start_s, end_s = _EVENTS.unpack_from(data)
    return EventBlock(session_id, number, start_s, end_s, zlib.decompress(data[_EVENTS.size :]))


def analysis_message(record: Checkpoint | Grading) -> Message:
    if isinstance(record, Grading):
        data = _IS_GRADING + zlib.compress(record.data, 1)
    else:
        # Level 0: deflating snapshots took a fifth of a worker's main process, to save a fifth of their size.
        data = _CHECKPOINT.pack(_IS_CHECKPOINT, record.index, record.event_blocks)
        data += zlib.compress(record.data, 0)
    return Message(subject("analysis", record.session_id), data)


def read_analysis(session_id: str, data: bytes) -> Checkpoint | Grading:
    if data.startswith(_IS_GRADING):
        return Grading(session_id, zlib.decompress(data[1:]))
    _, index, event_blocks = _CHECKPOINT.unpack_from(data)
    return Checkpoint(session_id, index, event_blocks, zlib.decompress(data[_CHECKPOINT.size :]))
