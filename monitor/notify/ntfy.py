"""Alarms as notifications of an ntfy server, with a button that acknowledges them.

Each is published as JSON, where a name in any script is only text. None replaces an earlier one, since a
phone need not ring for an update.
"""

import json

from monitor.model.alarm_record import AlarmRecord
from monitor.notify.message import Link, message_key
from monitor.notify.notice import Level, notice_of
from monitor.notify.settings import DestinationSettings
from monitor.notify.webhook import Webhook

# 5 vibrates longest, 4 also pops up, 3 only sounds, and 2 is silent.
_PRIORITIES: dict[Level, int] = {"emergency": 5, "warning": 4, "attention": 3, "information": 2}


class Ntfy(Webhook):
    def __init__(self, settings: DestinationSettings, name: str, place: str, link: Link | None) -> None:
        super().__init__(settings, name, place)
        self._link = link
        self._server = self._url.parent.with_query(self._url.query)

    async def deliver(self, record: AlarmRecord) -> None:
        notice = notice_of(record)
        message: dict[str, object] = {
            "topic": self._url.name,
            "title": notice.title,
            "message": notice.body,
            "priority": _PRIORITIES[notice.level],
        }
        if notice.awaits_answer and self._link:
            button = {"action": "http", "label": "Acknowledge", "method": "POST", "clear": True}
            message["actions"] = [{**button, "url": self._link(record)}]
        await self._post(self._server, json.dumps(message).encode(), message_key(record))
