"""The wearers, assignments and watches in a partition's state."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from monitor.fleet.fence import PartitionState
from monitor.model.wearers import NOBODY, Assignment
from monitor.store.records import KEPT_ASSIGNMENTS, Record, WatchRecord, WearerRecord

_DAY_S = 86400.0


def assignments_in(state: PartitionState) -> list[Assignment]:
    """A state that a worker of release 1.1 wrote last has only each device's present wearer."""
    assigned = {each.device for each in state.assignments}
    unassigned = {device: wearer for device, wearer in state.wearers.items() if device not in assigned}
    return [
        *(Assignment(device, replace(each, id=each.id or device)) for device, each in unassigned.items()),
        *state.assignments,
    ]


def duty_after(state: PartitionState, records: Sequence[Record]) -> dict[str, Any]:
    """Those fields of the state, once these records are in it."""
    people, watches = dict(state.people), dict(state.watches)
    by_device: dict[str, dict[float, Assignment]] = {}
    for record in (*assignments_in(state), *records):
        match record:
            case Assignment():
                by_device.setdefault(record.device, {})[record.from_s] = record
            case WearerRecord(wearer_id, None):
                people.pop(wearer_id, None)
            case WearerRecord(wearer_id, wearer) if wearer:
                people[wearer_id] = wearer
            case WatchRecord(device, None):
                watches.pop(device, None)
            case WatchRecord(device, watch) if watch:
                watches[device] = watch
    latest = [[own[from_s] for from_s in sorted(own)[-KEPT_ASSIGNMENTS:]] for own in by_device.values()]
    kept = [own for own in latest if own[-1].device in watches or _still_matters(own[-1], state.time_s)]
    return {
        "assignments": tuple(each for own in kept for each in own),
        "wearers": {own[-1].device: own[-1].wearer for own in kept if own[-1].wearer != NOBODY},
        "people": people,
        "watches": watches,
    }


def _still_matters(present: Assignment, now_s: float) -> bool:
    return present.wearer != NOBODY or now_s - present.from_s < _DAY_S
