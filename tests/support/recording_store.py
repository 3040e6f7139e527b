"""A real `Recorder` on a real store, without a pipeline."""

import asyncio
import contextlib
import math

from monitor.analysis.settings import AnalysisSettings
from monitor.clock import Clock
from monitor.model.alarm_record import AlarmRecord
from monitor.model.outgoing import OutgoingAlarm
from monitor.model.sessions import SessionRecord
from monitor.model.wearers import Assignment, Wearer
from monitor.store.chunks import to_block
from monitor.store.reader import Reader
from monitor.store.recorder import Recorder
from monitor.store.records import Checkpoint, EventBlock, Grading, WatchRecord, WatchState, WearerRecord
from monitor.store.sqlite_archive import SqliteArchive


@contextlib.asynccontextmanager
async def recording(data_dir):
    """Gives the recorder, and what it recovered at the first attempt."""
    with contextlib.closing(SqliteArchive(data_dir)) as archive:
        archive.claim()
        recorder = Recorder(archive, Clock(), 2**26)
        recovery = await recorder.open()
        running = asyncio.create_task(recorder.run(lambda late: None))
        try:
            yield recorder, recovery
        finally:
            running.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await running


def one_of_each(chunk, events):
    """A new session's records, for every table."""
    session = SessionRecord(
        id="new",
        device=chunk.device,
        boot=chunk.boot,
        rate_hz=chunk.rate_hz,
        unit=chunk.unit,
        channels=chunk.channels,
        settings=AnalysisSettings().model_dump_json(),
        first_index=chunk.index,
        end_index=chunk.end_index,
        started_at_s=1,
        last_data_at_s=2,
    )
    alarm = AlarmRecord("new-1", chunk.device, "new", "asystole", "raised", "", 1, None, 1, None, None)
    wearer = Wearer("New", id="new")
    return [
        *(session, to_block("new", [chunk]), EventBlock("new", 0, 0, 1, events), Grading("new", b"")),
        *(
            Checkpoint("new", 1, 1, b"state"),
            alarm,
            OutgoingAlarm(alarm, "mqtt"),
            WearerRecord("new", wearer),
        ),
        *(Assignment(chunk.device, wearer), WatchRecord(chunk.device, WatchState())),
    ]


async def everything(recorder, session_ids):
    """What can be read of these sessions, and every alarm, as a set."""
    reader, found = Reader(recorder, {}), set()
    found |= {("session", each.id) for each in await reader.sessions(1000, None, None)}
    found |= {("alarm", each.id) for each in await reader.alarms(1000, None, None, None)}
    for key in session_ids:
        found |= {("samples", each.data) for each in await reader.sample_blocks(key, 0, 2**53, 1000)}
        found |= {("events", each.data) for each in await reader.event_blocks(key, 0, 0, math.inf, 1000)}
        found |= {("grade", data) for data in [await reader.grading(key)] if data}
        found |= {("checkpoint", key) for each in [await reader.checkpoint(key)] if each}
    return found
