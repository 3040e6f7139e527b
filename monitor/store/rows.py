"""A row as its record, trusting nothing in it: SQLite does not notice a changed bit within a row.

A damaged column costs only itself if the record can do without it, and otherwise its row. Samples and results
have checksums. The other columns have none, so there a change to another plausible value goes unnoticed.
"""

import dataclasses
import functools
import json
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any, Generic, NamedTuple, TypeGuard, TypeVar

from pydantic import ValidationError

from drivers.chunk import DEVICE_NAME
from drivers.errors import InputError
from monitor.analysis.settings import AlarmLimits, AnalysisSettings
from monitor.model.alarm_record import AlarmRecord
from monitor.model.learned import Learned
from monitor.model.sessions import SessionRecord
from monitor.model.wearers import Assignment
from monitor.result import EventLog, Summary
from monitor.store import sample_codec, wire
from monitor.store.records import (
    Checkpoint,
    EventBlock,
    Grading,
    Record,
    SampleBlock,
    WatchRecord,
    WatchState,
)

_R = TypeVar("_R", bound=Record)

_LATEST_TIME_S = 1e11  # of any kind; a later Unix time has no date
_LOWEST_RATE_HZ, _HIGHEST_RATE_HZ = 0.01, 1e6
_MOST_CHANNELS = 64
# What takes the place of a damaged column where that is not its field's default.
_STAND_INS: dict[type, dict[str, object]] = {
    SessionRecord: {"settings": AnalysisSettings().model_dump_json(), "samples_lost": 0},
    AlarmRecord: {
        "detail": "",
        "end_s": None,
        "acknowledged_at_s": None,
        "cleared_at_s": None,
        "latched": True,  # better shown once more than never
    },
    WatchRecord: {"state": WatchState()},
}


class Reading(NamedTuple, Generic[_R]):
    record: _R | None  # None if it cannot do without a damaged column
    damaged_columns: Collection[str]


def read(kind: type[_R], row: Mapping[str, Any], json_columns: Collection[str]) -> Reading[_R]:
    values, damaged = dict(row), set[str]()
    for name in json_columns:
        try:
            values[name] = json.loads(values[name])
        except (ValueError, TypeError):
            damaged.add(name)
    while not damaged or damaged <= _stand_ins(kind).keys():
        try:
            record = wire.convert(kind, values | {name: _stand_ins(kind)[name] for name in damaged})
            faulty = set(_implausible_fields(record, row))
        except ValidationError as error:
            faulty = {str(each["loc"][1]) for each in error.errors()}
        if not faulty:
            return Reading(record, damaged)
        if faulty <= damaged:
            break
        damaged |= faulty
    return Reading(None, damaged)


def has_whole_data(record: Record) -> bool:
    """Whether the samples or results in a record pass their checksum, and are those that it says."""
    try:
        match record:
            case SampleBlock(session_id, first_index, end_index, data):
                return sample_codec.extent(data) == (session_id, first_index, end_index)
            case EventBlock(data=data):
                EventLog.from_bytes(data)
            case Grading(data=data) if data:
                Summary.from_bytes(data)
    except InputError:
        return False
    return True


def is_time(value: object) -> TypeGuard[float]:
    return isinstance(value, int | float) and -_LATEST_TIME_S < value < _LATEST_TIME_S


def _stand_ins(kind: type) -> dict[str, object]:
    defaults = {f.name: f.default for f in dataclasses.fields(kind) if f.default is not dataclasses.MISSING}
    if kind is Assignment:  # with other times, it would claim someone else's samples
        del defaults["from_s"], defaults["until_s"]
    return defaults | _STAND_INS.get(kind, {})


def _implausible_fields(record: Record, columns: Collection[str]) -> Iterator[str]:
    """Those with values that no monitor has written, and that would trip up whoever used them."""
    for name in columns:
        value = getattr(record, name)
        if name.endswith("_s") and value is not None and not is_time(value):
            yield name
        if name == "device" and not DEVICE_NAME.fullmatch(value):
            yield name
    if isinstance(record, SessionRecord):
        yield from (name for name, is_sound in _session_checks(record).items() if not is_sound)
    if isinstance(record, Checkpoint) and record.event_blocks < 0:
        yield "event_blocks"


def _session_checks(session: SessionRecord) -> dict[str, bool]:
    checks = {
        "rate_hz": _LOWEST_RATE_HZ <= session.rate_hz <= _HIGHEST_RATE_HZ,
        "channels": 0 <= session.channels <= _MOST_CHANNELS,
        "first_index": 0 <= session.first_index <= session.end_index,
        "settings": _is_settings(session.settings),
        "inherited": _fits(session.inherited, session.channels),
        "learned": _fits(session.learned, session.channels),
    }
    try:
        for entry in session.timeline:
            if entry.limits is not None:
                AlarmLimits.model_validate(entry.limits)
    except ValidationError:
        checks["timeline"] = False
    return checks


@functools.lru_cache(64)
def _is_settings(text: str) -> bool:
    try:
        AnalysisSettings.model_validate_json(text)
    except ValidationError:
        return False
    return True


def _fits(learned: Learned, channels: int) -> bool:
    has_heights = len(learned.qrs_heights) in (0, channels) and all(h >= 0 for h in learned.qrs_heights)
    has_directions = {len(learned.upright), len(learned.fell_from)} <= {0, 3}
    numbers = (*learned.qrs_heights, *learned.upright, *learned.fell_from)
    return has_heights and has_directions and all(map(math.isfinite, numbers))
