"""Hands each change of an alarm to the destinations that it is for."""

import asyncio
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

from drivers.transports.mqtt.broker import EmbeddedBroker
from drivers.transports.mqtt.settings import BrokerSettings
from monitor.model.alarm_record import AlarmRecord
from monitor.model.outgoing import OutgoingAlarm
from monitor.notify.message import Link
from monitor.notify.mqtt import OtherBroker, OwnBroker
from monitor.notify.outbox import Destination, Outbox
from monitor.notify.route import Route
from monitor.notify.settings import DestinationSettings, NotifySettings

_log = logging.getLogger(__name__)

Broker = BrokerSettings | EmbeddedBroker | Destination


def listed_destination(name: str, settings: DestinationSettings, link: Link | None = None) -> Destination:
    """One of `notify.destinations`. Their libraries are slow to load, so each is imported when needed."""
    place = f"notify.destinations[{name}]"
    if settings.type == "ntfy":
        from monitor.notify.ntfy import Ntfy

        return Ntfy(settings, name, place, link)
    if settings.type == "apprise":
        from monitor.notify.apprise_service import AppriseService

        return AppriseService(settings, name, place)
    from monitor.notify.webhook import Webhook

    return Webhook(settings, name, place)


def _routes(
    settings: NotifySettings, broker: Broker | None, link: Link | None
) -> Iterator[tuple[Destination, Route]]:
    everyone = Route(settings.kinds)
    chosen = (settings.mqtt.broker or broker) if settings.mqtt.enabled else None
    if isinstance(chosen, BrokerSettings):
        yield OtherBroker(chosen), everyone
    elif isinstance(chosen, EmbeddedBroker):
        yield OwnBroker(chosen), everyone
    elif chosen:
        yield chosen, everyone
    if settings.webhook:
        from monitor.notify.webhook import Webhook

        yield Webhook(settings.webhook), everyone
    for name, own in settings.named_destinations.items():
        yield listed_destination(name, own, link), Route(own.kinds or settings.kinds, own.teams, own.after_s)


class Notifier:
    """Use it on the event loop. Its caller stores what `address` gives, until `post` has settled it."""

    def __init__(
        self, settings: NotifySettings, broker: Broker | None = None, *, link: Link | None = None
    ) -> None:
        """`broker` is where MQTT alarms go unless the settings name another."""
        routes = list(_routes(settings, broker, link))
        self.repeat_every_s = settings.repeat_every_s
        self._routes = {destination.name: route for destination, route in routes}
        self._outboxes = [Outbox(each, settings.queue_size, settings.retry_for_s) for each, _ in routes]

    @property
    def dropped(self) -> Mapping[str, int]:
        return {f"notify_{outbox.name}": outbox.dropped for outbox in self._outboxes}

    @property
    def problems(self) -> tuple[str, ...]:
        return tuple(
            f"Alarms cannot be sent by {outbox.name}: {outbox.failure}."
            for outbox in self._outboxes
            if outbox.failure
        )

    def address(self, record: AlarmRecord) -> list[OutgoingAlarm]:
        """The messages that tell of this change: to those who get it at once, and those who know of it."""
        # Receivers drop a message whose `repeat` they have seen. On the dashboard it counts reminders alone.
        as_sent = replace(record, repeat=record.repeat + record.paging.resent)
        return [
            OutgoingAlarm(as_sent, name)
            for name, route in self._routes.items()
            if record.paging.has_recipient(name) or (not route.after_s and route.covers(record))
        ]

    def escalations(self, record: AlarmRecord, unanswered_s: float) -> list[str]:
        """The destinations whose turn has come, and which have not been sent this alarm yet."""
        due = (name for name, r in self._routes.items() if 0 < r.after_s <= unanswered_s and r.covers(record))
        return [name for name in due if not record.paging.has_recipient(name)]

    def post(
        self,
        outgoing: OutgoingAlarm,
        settled: Callable[[OutgoingAlarm], None] = lambda _: None,
        is_wanted: Callable[[], bool] = lambda: True,
        arrived: Callable[[OutgoingAlarm], None] = lambda _: None,
    ) -> None:
        """Never waits. `is_wanted` is asked before each attempt; `settled` is called when none is left."""
        for outbox in self._outboxes:
            if outbox.name == outgoing.destination:
                outbox.put(outgoing.record, lambda: settled(outgoing), is_wanted, lambda: arrived(outgoing))
                return
        _log.warning("dropped a stored alarm message, as %s is no longer set up", outgoing.destination)
        settled(outgoing)

    async def run(self) -> None:
        """Deliver until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            for outbox in self._outboxes:
                tasks.create_task(outbox.run())
            await asyncio.Future()

    async def flush(self, timeout_s: float) -> None:
        """Give the messages still waiting a last chance, while `run` goes on."""
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await asyncio.gather(*(outbox.empty.wait() for outbox in self._outboxes))
        for outbox in self._outboxes:
            if len(outbox):
                _log.warning("%d alarm messages for %s wait for the next start", len(outbox), outbox.name)
