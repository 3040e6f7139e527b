"""Alarms for any service that Apprise speaks to: Teams, Discord, Slack, Gotify, PagerDuty, e-mail and more.

Apprise blocks, and a call cannot be interrupted. So each destination has one call under way at most, on a
thread of its own, which neither delays another destination nor keeps the monitor from stopping.
"""

import asyncio
import logging
import re
import threading
from concurrent.futures import Future

import apprise

from drivers.errors import ConfigError
from monitor.model.alarm_record import AlarmRecord
from monitor.notify.notice import Level, Notice, notice_of
from monitor.notify.outbox import DeliveryError
from monitor.notify.settings import DestinationSettings
from monitor.notify.webhook import FINAL_STATUSES

_TYPES: dict[Level, apprise.NotifyType] = {
    "emergency": apprise.NotifyType.FAILURE,
    "warning": apprise.NotifyType.WARNING,
    "attention": apprise.NotifyType.WARNING,
    "information": apprise.NotifyType.INFO,
}
_LOOK_EVERY_S = 0.02
_MENTION_OR_LINK = re.compile(r"[@<]|\](?=\()")
_MARKDOWN = re.compile(r"[\\*_~|`#>\[\]-]")
_ZERO_WIDTH_SPACE = "\u200b"


class AppriseService:
    def __init__(self, settings: DestinationSettings, name: str, place: str) -> None:
        # Both libraries quote URLs in their logs.
        for library in ("apprise", "urllib3"):
            logging.getLogger(library).propagate = False
        self.name = name
        self._place = place
        self._timeout_s = settings.timeout_s
        asset = apprise.AppriseAsset(
            app_id="patchwatch",
            image_url_mask="",
            image_url_logo="",
            async_mode=False,
            service_timeout=0,  # with a limit, it would use a pool that all destinations share
            http_redirects=False,  # one would carry health data to an address that nobody configured
        )
        url = settings.url.get_secret_value()
        service = apprise.Apprise.instantiate(url, asset=asset)
        self._apprise = apprise.Apprise(asset=asset)
        if service is None or not self._apprise.add(service):
            raise ConfigError(
                f"{place}.url: Apprise cannot use it; `apprise --details` shows the form for each service"
            )
        # Discord draws Markdown even in what Apprise sends as plain text.
        self._needs_escapes = service.service_name == "Discord" and "format=markdown" not in url
        self._call: tuple[AlarmRecord, Future[None]] | None = None

    async def deliver(self, record: AlarmRecord) -> None:
        try:
            async with asyncio.timeout(self._timeout_s):
                if self._call and self._call[0] != record:
                    await _until_done(self._call[1])
                    self._call = None
                # A retry waits for the call that was too slow, which may yet succeed.
                self._call = self._call or (record, self._start(notice_of(record)))
                await _until_done(self._call[1])
        except TimeoutError:
            raise DeliveryError(f"no answer within {self._timeout_s:g} s") from None
        (_, call), self._call = self._call, None
        call.result()

    async def close(self) -> None:
        """Apprise keeps no connection."""

    def _start(self, notice: Notice) -> Future[None]:
        def run() -> None:
            try:
                self._notify(notice)
                call.set_result(None)
            except Exception as error:
                call.set_exception(error)

        call: Future[None] = Future()
        threading.Thread(target=run, name=f"notify-{self.name}", daemon=True).start()
        return call

    def _notify(self, notice: Notice) -> None:
        result = self._apprise.notify(
            title=self._as_text(notice.title),
            body=self._as_text(notice.body),
            notify_type=_TYPES[notice.level],
            body_format=apprise.NotifyFormat.TEXT,
        )
        if result:
            return
        # Only the status: the rest of its log may quote the URL.
        if found := re.search(r"error=(\d{3})\b", " ".join(entry.message for entry in result.logs())):
            is_final = int(found[1]) in FINAL_STATUSES
            raise DeliveryError(
                f"it answered with status {found[1]}; check {self._place}.url", retry=not is_final
            )
        raise DeliveryError(f"Apprise could not deliver it; check the network and {self._place}.url")

    def _as_text(self, words: str) -> str:
        """A wearer may be called @everyone. It looks the same with an invisible character in it."""
        words = _MENTION_OR_LINK.sub(rf"\g<0>{_ZERO_WIDTH_SPACE}", words)
        return _MARKDOWN.sub(r"\\\g<0>", words) if self._needs_escapes else words


async def _until_done(call: Future[None]) -> None:
    """It looks, since a callback for each of many retries would pile up on a call that hangs."""
    while not call.done():  # noqa: ASYNC110
        await asyncio.sleep(_LOOK_EVERY_S)
