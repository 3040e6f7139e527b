"""Turns patch messages as they arrive into what a Sink is promised: ordered, once each, with explicit gaps.

A message that does not fit its device's count is a suspect. One suspect is most likely a repeat or a
fault, and is dropped and counted. Suspects that go on from one another while the old count stays silent
are the device itself, so they begin a new session: no fault of numbering can hide a patch for long.

Two faults cannot be mended, and are noted as link events: a second patch under the same name, and an index
that does not count samples.
"""

import logging
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from drivers.chunk import DEVICE_NAME, Chunk
from drivers.protocols.patch_fields import DROPPED_FIELD, MessageError
from drivers.protocols.patch_message import decode_message
from drivers.protocols.patch_stream import NEARBY_S, Arrival, PatchStream, has_same_format, is_too_much
from drivers.protocols.twins import Count, Twins
from drivers.source import INDEX_MISTAKE, SECOND_PATCH, SECOND_PATCH_SUFFIX, Sink

_MAX_DEVICES = 20_000  # guards this table; the monitor has a lower limit of its own
_MAX_HELD_VALUES = 8_000_000  # of all devices together
_FORGET_AFTER_S = 600.0
# Repeats come in a burst. Old indexes that keep the pace of a live signal for this long are new data.
_LIVE_PACE_S = 3.0
_LIVE_PACE_RATIO = 1.25  # a backlog that begins with repeats comes faster
# Earlier boots are remembered so that their repeats are known. A failing battery makes many in a short time.
_FEWEST_RETIRED, _MOST_RETIRED, _RECENT_S = 4, 32, 120.0
_RESENT_S = 60.0  # a patch that is unsure what has arrived may send this much again
_EXPLAIN_EVERY_S = 60.0
# So many messages that cannot be right, within this time, are a fault of the device and not of the link.
_FAULTY_MESSAGES, _FAULTY_WITHIN_S = 3, 10.0

_log = logging.getLogger(__name__)


@dataclass(slots=True)
class _Suspects:
    reason: str
    first: Arrival
    arrivals: list[Arrival] = field(default_factory=list)
    conflicts: int = 0  # with other samples that were given out under the same index

    def go_on_with(self, chunk: Chunk) -> bool:
        last = self.arrivals[-1].chunk
        nearby = abs(chunk.index - last.end_index) <= NEARBY_S * chunk.rate_hz + 2 * chunk.count
        return nearby and chunk.boot == last.boot and has_same_format(last, chunk)

    def are_the_device(self) -> bool:
        last = self.arrivals[-1]
        signal_s = (last.chunk.index - self.first.chunk.index) / last.chunk.rate_hz
        if self.reason == "new_boot":
            return is_too_much(self.arrivals)
        if self.reason == "resumed":  # repeats from an earlier boot had passed for a later one
            return signal_s >= _LIVE_PACE_S
        if self.reason in ("gap_too_long", "format_changed") or self.conflicts > 1:
            return signal_s > 0
        waited_s = last.at_s - self.first.at_s
        return waited_s >= _LIVE_PACE_S and waited_s / 2 <= signal_s <= waited_s * _LIVE_PACE_RATIO

    @property
    def due_s(self) -> float:
        if self.reason == "new_boot":
            return self.first.due_s
        last = self.arrivals[-1]
        return last.at_s + 2.0 + min(2 * last.chunk.count / last.chunk.rate_hz, 60.0)


def _proves_a_repeat(chunk: Chunk) -> bool:
    """Whether samples that were seen before must be old. A flat line is the same after every reboot."""
    return bool(chunk.samples.size) and bool(chunk.samples.min() != chunk.samples.max())


class _Device:
    def __init__(self, name: str, sink: Sink, arrival: Arrival) -> None:
        first, self.heard_s = arrival.chunk, arrival.at_s
        self.twins = Twins(arrival)
        self.suspects: _Suspects | None = None
        self._name = name
        self._sink = sink
        self._retired: deque[PatchStream] = deque(maxlen=_MOST_RETIRED)
        self._faults_s: dict[str, deque[float]] = {}
        self._last_index = 0
        self._overlapping: Chunk | None = None  # the last message, if it began within the one before
        label, resume_at = sink.position(name) or (first.boot, None)
        boot, _, number = label.rpartition("~")
        is_numbered = bool(boot) and number.isdecimal() and label != first.boot
        self._restarts = int(number) if is_numbered else 0
        self.stream = PatchStream(sink, boot if is_numbered else label, label, resume_at)

    def push(self, arrival: Arrival) -> None:
        chunk = arrival.chunk
        verdict = self._judge(chunk, arrival.at_s)
        if verdict == "fits":
            if self.suspects and self.suspects.conflicts:
                # Other samples under the same indexes, while the count goes on.
                self._note_fault(SECOND_PATCH, arrival.at_s)
            self._check_index(chunk, arrival.at_s)
            self._dismiss_suspects()
            self.stream.add(arrival)
        elif verdict == "restart":
            self._restart_at_zero(arrival)
        elif verdict == "known":
            self._sink.note("repeat", self._name)
        elif verdict == "known_before_reboot":
            self._count("old_boot")
        else:
            self._suspect(arrival, verdict)

    def expire(self, now_s: float) -> None:
        if self.suspects and now_s >= self.suspects.due_s:
            if self.suspects.reason == "new_boot":
                self._adopt_suspects()
            self._dismiss_suspects()
        self.stream.expire(now_s)

    def is_repeat(self, arrival: Arrival) -> bool:
        chunk = arrival.chunk
        return any(
            each.boot == chunk.boot and each.recognises(chunk) for each in (self.stream, *self._retired)
        )

    def keep_to(self, arrivals: list[Arrival]) -> None:
        """Another patch was mixed up with this device. Go on with these messages, and drop the other's."""
        missed = [arrival for arrival in arrivals if not self.is_repeat(arrival)]
        stream, self.suspects, self.stream.early = self.stream, None, []
        if missed and Count(stream.boot, stream.next_index, missed[0].at_s).distance_s(missed[0]) == math.inf:
            self.suspects = _Suspects("new_boot", missed[0], missed)
            self._adopt_suspects()
        else:
            for arrival in missed:
                stream.add(arrival)

    def _check_index(self, chunk: Chunk, now_s: float) -> None:
        """Messages may overlap, but then they agree. An index that counts anything else makes them differ."""
        before, step = self._overlapping, chunk.index - self._last_index
        self._last_index = chunk.index
        self._overlapping = chunk if step > 0 and chunk.index < self.stream.next_index else None
        if before and self._overlapping and step < before.count:
            shared = min(before.count - step, chunk.count)
            earlier, later = before.samples[:, step : step + shared], chunk.samples[:, :shared]
            if step == 1 or not np.array_equal(earlier, later, equal_nan=True):
                self._note_fault(INDEX_MISTAKE, now_s)

    def _note_fault(self, event: str, now_s: float) -> None:
        times_s = self._faults_s.setdefault(event, deque(maxlen=_FAULTY_MESSAGES))
        times_s.append(now_s)
        if len(times_s) == _FAULTY_MESSAGES and now_s - times_s[0] <= _FAULTY_WITHIN_S:
            self._sink.note(event, self._name)

    def _has_used(self, boot: str) -> bool:
        return any(old.boot == boot for old in self._retired)

    def _judge(self, chunk: Chunk, now_s: float) -> str:
        """`fits`, `restart`, `known`, `known_before_reboot`, or what the message is suspected of."""
        stream = self.stream
        if chunk.boot != stream.boot or chunk.index != stream.next_index:
            for old in self._retired:
                if old.boot == chunk.boot and old.recognises(chunk) and not stream.recognises(chunk):
                    return "known_before_reboot" if _proves_a_repeat(chunk) else "old_boot"
        if chunk.boot != stream.boot:
            if chunk.index == 0 and chunk.count:
                return "restart"
            ends = [old.next_index for old in self._retired if old.boot == chunk.boot]
            return "new_boot" if not ends else "resumed" if chunk.index >= ends[-1] else "old_boot"
        if stream.last and not has_same_format(stream.last, chunk):
            return "restart" if chunk.index == 0 or not stream.is_open else "format_changed"
        if chunk.index > stream.next_index:
            return "fits" if stream.allows_gap_before(chunk, now_s) else "gap_too_long"
        if chunk.index == stream.next_index:
            return "known" if chunk.end and not chunk.count and stream.recognises(chunk) else "fits"
        return self._judge_old_index(chunk, now_s)

    def _judge_old_index(self, chunk: Chunk, now_s: float) -> str:
        stream = self.stream
        recognised = stream.recognises(chunk)
        if not chunk.count:
            is_first_end = chunk.end and stream.last is not None and stream.is_open and not recognised
            return "fits" if is_first_end else "known"
        if chunk.index == 0 and stream.last and self._begins_anew(chunk, stream.last, recognised, now_s):
            return "restart"
        if recognised is False:
            return "conflict"
        if chunk.end_index > stream.next_index:
            return "fits"
        if chunk.end and chunk.end_index == stream.next_index and stream.is_open:
            return "fits"
        if recognised and _proves_a_repeat(chunk):
            return "known"
        # What came before this process is not remembered. A new count would hardly be this near the old.
        if stream.last is None and stream.next_index - chunk.index < min(
            chunk.index, _RESENT_S * chunk.rate_hz
        ):
            return "known"
        return "late" if stream.gave_up_on(chunk) else "repeat"

    def _begins_anew(self, chunk: Chunk, last: Chunk, recognised: bool | None, now_s: float) -> bool:
        """Whether a second message with index 0 is a reboot that kept its boot id."""
        if recognised is False:
            return True
        if chunk.time_s is not None and last.time_s is not None:
            began_s = last.time_s - last.index / last.rate_hz
            if chunk.time_s > last.time_s and chunk.time_s > began_s + _LIVE_PACE_S:
                return True
        if not self.stream.is_open and now_s - self.stream.progress_s > NEARBY_S:
            return True
        # Repeats from before this process come ahead of any new data, so this is not one of them.
        return not self.stream.saw_its_start

    def _suspect(self, arrival: Arrival, reason: str) -> None:
        chunk = arrival.chunk
        if self.suspects and reason == "resumed" and self.suspects.reason != reason:
            self._dismiss_suspects()
        if self.suspects and not self.suspects.go_on_with(chunk):
            if self.suspects.reason == reason == "new_boot":
                self._adopt_suspects()
                self.push(arrival)
                return
            self._dismiss_suspects()
        suspects = self.suspects = self.suspects or _Suspects(reason, arrival)
        suspects.arrivals.append(arrival)
        suspects.conflicts += reason == "conflict"
        if suspects.are_the_device():
            self._adopt_suspects()
            return
        while len(suspects.arrivals) > 1 and is_too_much(suspects.arrivals):
            del suspects.arrivals[0]
            self._count(suspects.reason)

    def _dismiss_suspects(self) -> None:
        if self.suspects:
            for _ in self.suspects.arrivals:
                self._count(self.suspects.reason)
            self.suspects = None

    def _count(self, reason: str) -> None:
        if reason == "repeat":
            self._sink.note("repeat", self._name)
        else:
            self._sink.reject("old_boot" if reason in ("new_boot", "resumed") else reason, self._name)

    def _restart_at_zero(self, arrival: Arrival) -> None:
        suspects = self.suspects
        if suspects and suspects.go_on_with(arrival.chunk):
            suspects.arrivals.insert(0, arrival)
        else:
            if suspects and suspects.reason == "new_boot":
                self._adopt_suspects()
            self._dismiss_suspects()
            self.suspects = _Suspects("new_boot", arrival, [arrival])
        self._adopt_suspects()

    def _adopt_suspects(self) -> None:
        assert self.suspects is not None
        arrivals, self.suspects = self.suspects.arrivals, None
        if not any(arrival.chunk.count for arrival in arrivals):
            # An `end` of a boot that was never seen must not close the session of another.
            for _ in arrivals:
                self._count("old_boot")
            return
        boot = label = arrivals[0].chunk.boot
        self.stream.flush()
        self._retired.append(self.stream)
        while len(self._retired) > _FEWEST_RETIRED and self._retired[0].progress_s < self.heard_s - _RECENT_S:
            self._retired.popleft()
        while any(old.label == label for old in self._retired) or (label == boot and self._has_used(boot)):
            self._restarts += 1
            label = f"{boot}~{self._restarts}"
        self.stream = PatchStream(self._sink, boot, label)
        for arrival in sorted(arrivals, key=lambda waiting: waiting.chunk.index):
            self.stream.add(arrival)
        self._sink.note("reboot", self._name)


class Sequencer:
    """Serves every device of one source. `now_s` is any clock that does not go back.

    A `receipt` is whatever the transport needs to acknowledge a message. While `waiting()` lists it, the
    message is neither delivered nor dropped, so `Sink.durable()` does not cover it.
    """

    def __init__(self, sink: Sink, max_devices: int = _MAX_DEVICES) -> None:
        self._sink = sink
        self._max_devices = max_devices
        self._devices: dict[str, _Device] = {}  # the one heard longest ago comes first
        self._unsettled: dict[str, _Device] = {}
        self._held_values = 0  # never too low: exact after `expire`
        self._explained_s: dict[str, float] = {}

    def receive(self, device: str, payload: bytes, now_s: float, receipt: Any = None) -> None:
        """Decode one message of either form and push it. One that is malformed is counted and skipped."""
        dropped: list[MessageError] = []
        try:
            if device not in self._devices and not DEVICE_NAME.fullmatch(device):
                raise MessageError("bad_topic", "a device's name must be 1 to 64 of A-Z a-z 0-9 _ -")
            chunk = decode_message(payload, device, dropped.append)
        except MessageError as error:
            self._refuse(error.reason, str(error), device, now_s)
        else:
            self.push(chunk, now_s, receipt)
            for field_error in dropped:
                self._refuse(field_error.reason, str(field_error), device, now_s)

    def push(self, chunk: Chunk, now_s: float, receipt: Any = None) -> None:
        name, arrival = chunk.device, Arrival(chunk, now_s, receipt)
        if (device := self._heard(arrival)) is None:
            return
        twins = device.twins
        count = twins.take(arrival, device.is_repeat)
        if count is twins.second is not None:
            self._push_second(arrival, is_beside_first=now_s - twins.first.heard_s <= _FAULTY_WITHIN_S)
        elif count and count.kept and twins.has_found_second(self._second_boot(name)) and twins.second:
            device.keep_to(twins.first.take_kept())
            self._note_held(name, device, arrival)
            for each in twins.second.take_kept():
                self._push_second(each, is_beside_first=True)
        else:
            device.push(arrival)
            self._note_held(name, device, arrival)

    def expire(self, now_s: float) -> None:
        """Stop waiting for messages that are overdue. Call this a few times a second."""
        for name, device in list(self._unsettled.items()):
            device.expire(now_s)
            if not device.suspects and not device.stream.early:
                del self._unsettled[name]
        self._held_values = sum(arrival.values for arrival in self._held())

    def flush(self) -> None:
        """Stop waiting for anything, as at shutdown."""
        self.expire(math.inf)

    def waiting(self) -> list[Any]:
        """The receipts of the messages that are being held back."""
        return [arrival.receipt for arrival in self._held()]

    def forget(self, device: str) -> None:
        """Drop what is known and held of a device. Its next message resumes from `Sink.position`."""
        self._devices.pop(device, None)
        self._unsettled.pop(device, None)

    def _heard(self, arrival: Arrival) -> _Device | None:
        """The device that sent it. None if there is no room for another."""
        name, now_s = arrival.chunk.device, arrival.at_s
        if (device := self._devices.pop(name, None)) is None:
            if not self._make_room(now_s):
                self._refuse("device_limit", f"{self._max_devices} devices are sending already", name, now_s)
                return None
            device = _Device(name, self._sink, arrival)
        self._devices[name], device.heard_s = device, now_s
        return device

    def _push_second(self, arrival: Arrival, *, is_beside_first: bool) -> None:
        name = arrival.chunk.device
        arrival = replace(arrival, chunk=replace(arrival.chunk, device=name + SECOND_PATCH_SUFFIX))
        if device := self._heard(arrival):
            device.push(arrival)
            self._note_held(arrival.chunk.device, device, arrival)
        for each in (name, arrival.chunk.device) if is_beside_first else ():
            self._sink.note(SECOND_PATCH, each)

    def _second_boot(self, name: str) -> str | None:
        position = self._sink.position(name + SECOND_PATCH_SUFFIX)
        return position[0].partition("~")[0] if position else None

    def _note_held(self, name: str, device: _Device, arrival: Arrival) -> None:
        if device.suspects or device.stream.early:
            self._unsettled[name] = device
            self._held_values += arrival.values
            if self._held_values > _MAX_HELD_VALUES:
                device.expire(math.inf)

    def _held(self) -> Iterator[Arrival]:
        for device in self._unsettled.values():
            yield from device.stream.early
            yield from device.suspects.arrivals if device.suspects else ()

    def _make_room(self, now_s: float) -> bool:
        while self._devices:
            name, device = next(iter(self._devices.items()))
            is_full = len(self._devices) >= self._max_devices
            has_ended = device.stream.last is not None and not device.stream.is_open
            if now_s - device.heard_s < _FORGET_AFTER_S and not (is_full and has_ended):
                return not is_full
            self.forget(name)
        return True

    def _refuse(self, reason: str, detail: str, device: str, now_s: float) -> None:
        # Anyone can make up names, so only that of a device with data is passed on.
        self._sink.reject(reason, device if device in self._devices else None)
        if now_s - self._explained_s.get(reason, -math.inf) >= _EXPLAIN_EVERY_S:
            self._explained_s[reason] = now_s
            what = "a field" if reason == DROPPED_FIELD else "a message"
            _log.warning("skipped %s from %r (%s): %s", what, device[:64], reason, detail)
