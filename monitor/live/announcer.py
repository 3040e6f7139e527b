"""Where each change of an alarm goes: to the store, and out to people. Neither waits for the other.

- An emergency that sounds is sent again every `repeat_every_s`, except to a destination that has yet to take
  its last message: one that comes back after an hour must not get sixty.
- An unanswered alarm is escalated to each destination whose `after_s` has passed, which then hears the rest.
- These waits run on the steady clock. Only the time during which no monitor ran is read from the wall clock.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace

from monitor.alarms.kinds import KINDS
from monitor.alarms.life_cycle import Update
from monitor.alarms.state import DeviceAlarms
from monitor.clock import Clock
from monitor.model.alarm_record import AlarmRecord, Recipient
from monitor.model.outgoing import OutgoingAlarm
from monitor.notify import Notifier
from monitor.store.records import Settled
from monitor.store.write_queue import WriteQueue

_log = logging.getLogger(__name__)


class Announcer:
    """A message is stored until it is settled, so that the next start, or the next owner, can send it."""

    def __init__(self, queue: WriteQueue, notifier: Notifier, may_send: Callable[[], bool] = lambda: True):
        self._queue = queue
        self._notifier = notifier
        self._may_send = may_send
        self._unsettled: Counter[tuple[str, str]] = Counter()  # by alarm and destination
        self._arrived: defaultdict[str, list[str]] = defaultdict(list)  # where, by alarm, since the last tick
        self._unanswered_s: dict[tuple[str, int], float] = {}  # by alarm and reminder, as of the last tick
        self._ticked_at_s = 0.0

    @property
    def unsettled(self) -> int:
        return self._unsettled.total()

    def publish(self, updates: Iterable[Update]) -> None:
        for record, is_news in updates:
            self._announce(record, self._notifier.address(record) if is_news else ())
            if is_news and record.state == "raised":
                level = logging.WARNING if KINDS[record.kind].must_be_seen else logging.INFO
                _log.log(level, "%s: %s. %s", record.device, record.kind, record.detail)

    def send(self, outgoing: OutgoingAlarm) -> None:
        self._unsettled[outgoing.record.id, outgoing.destination] += 1
        self._post(outgoing)

    def tick(self, devices: Iterable[DeviceAlarms], clock: Clock) -> None:
        """Note who has been told, and repeat and escalate what nobody has answered."""
        now_s, wall_s = clock.steady() + clock.behind(), clock.real_wall()
        # In a fleet even the steady clock is a server's, which may be set back.
        passed_s, self._ticked_at_s = max(now_s - self._ticked_at_s, 0.0), now_s
        before, self._unanswered_s = self._unanswered_s, {}
        for alarms in (each for each in devices if each.active or each.unseen):
            for record in alarms.active + alarms.unseen:
                self._note_arrivals(alarms, record, wall_s)
            for record in alarms.unanswered:
                key = record.id, record.repeat
                unanswered_s = before[key] + passed_s if key in before else _unanswered_s(record, wall_s)
                self._unanswered_s[key] = unanswered_s
                self._pursue(alarms, record, unanswered_s, wall_s)
        self._arrived.clear()

    def _note_arrivals(self, alarms: DeviceAlarms, record: AlarmRecord, wall_s: float) -> None:
        told_at_s = {each.destination: each.told_at_s for each in record.paging.recipients}
        if first := [name for name in self._arrived.get(record.id, ()) if told_at_s.get(name) is None]:
            told_at_s |= dict.fromkeys(first, wall_s)
            recipients = tuple(Recipient(*each) for each in told_at_s.items())
            self._queue.add(alarms.note_paging(record.id, replace(record.paging, recipients=recipients)))

    def _pursue(self, alarms: DeviceAlarms, record: AlarmRecord, unanswered_s: float, wall_s: float) -> None:
        paging, every_s = record.paging, self._notifier.repeat_every_s
        is_sounding_emergency = record.state == "raised" and KINDS[record.kind].is_emergency
        is_repeat_due = is_sounding_emergency and 0 < every_s <= unanswered_s - paging.unanswered_s
        escalations = self._notifier.escalations(record, unanswered_s)
        if not (is_repeat_due or escalations):
            return
        paging = replace(paging, recipients=(*paging.recipients, *map(Recipient, escalations)))
        if is_repeat_due:
            paging = replace(paging, resent=paging.resent + 1, sent_at_s=wall_s, unanswered_s=unanswered_s)
        record = alarms.note_paging(record.id, paging)
        messages = [
            each
            for each in self._notifier.address(record)
            if each.destination in escalations
            or (is_repeat_due and not self._unsettled[record.id, each.destination])
        ]
        self._announce(record, messages)
        for name in escalations:
            _log.warning("%s: %s is unanswered, and is escalated to %s", record.device, record.kind, name)

    def _announce(self, record: AlarmRecord, messages: Iterable[OutgoingAlarm]) -> None:
        self._queue.add(record)
        for outgoing in messages:
            self._queue.add(outgoing)
            self.send(outgoing)

    def _post(self, outgoing: OutgoingAlarm) -> None:
        self._notifier.post(outgoing, self._settle, self._may_send, self._arrive)

    def _arrive(self, outgoing: OutgoingAlarm) -> None:
        record = outgoing.record
        if KINDS[record.kind].is_emergency or record.paging.has_recipient(outgoing.destination):
            self._arrived[record.id].append(outgoing.destination)

    def _settle(self, outgoing: OutgoingAlarm) -> None:
        key = outgoing.record.id, outgoing.destination
        self._unsettled[key] -= 1
        if not self._unsettled[key]:
            del self._unsettled[key]
        if self._may_send():
            self._queue.add(Settled(outgoing.key))


def _unanswered_s(record: AlarmRecord, wall_s: float) -> float:
    """How long an alarm has waited, by its record alone."""
    paging = record.paging
    sent_at_s = record.raised_at_s if paging.sent_at_s is None else paging.sent_at_s
    # Either way, so that a clock that was set back does not put off the next message for as long.
    return paging.unanswered_s + abs(wall_s - sent_at_s)
