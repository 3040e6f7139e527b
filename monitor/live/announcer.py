"""Where each change of an alarm goes: to the store, and out to people. Neither waits for the other."""

import logging
from collections.abc import Callable, Iterable

from monitor.alarms.kinds import KINDS
from monitor.alarms.life_cycle import Update
from monitor.model.outgoing import OutgoingAlarm
from monitor.notify import Notifier
from monitor.store.records import Settled
from monitor.store.write_queue import WriteQueue

_log = logging.getLogger(__name__)


class Announcer:
    """A message is stored until it is settled, so that the next start, or the next owner, can send it."""

    def __init__(self, queue: WriteQueue, notifier: Notifier, may_send: Callable[[], bool] = lambda: True):
        self.unsettled = 0
        self._queue = queue
        self._notifier = notifier
        self._may_send = may_send

    def publish(self, updates: Iterable[Update]) -> None:
        for record, is_news in updates:
            self._queue.add(record)
            for outgoing in self._notifier.address(record) if is_news else ():
                self._queue.add(outgoing)
                self.send(outgoing)
            if is_news and record.state == "raised":
                level = logging.WARNING if KINDS[record.kind].must_be_seen else logging.INFO
                _log.log(level, "%s: %s. %s", record.device, record.kind, record.detail)

    def send(self, outgoing: OutgoingAlarm) -> None:
        self.unsettled += 1
        self._notifier.post(outgoing, self._settle, self._may_send)

    def _settle(self, outgoing: OutgoingAlarm) -> None:
        if self._may_send():
            self.unsettled -= 1
            self._queue.add(Settled(outgoing.key))
