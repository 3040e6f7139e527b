"""Links that acknowledge one alarm, for a phone that is not logged in.

A link holds the alarm's id, the time at which it was made, and a signature of both. The key is made from the
configured secrets, so a link works after a restart and at any worker of a fleet, and nothing is stored.
"""

import hmac
import time
from functools import cached_property
from urllib.parse import quote

from aiohttp import web

from monitor.model.alarm_record import TRIAL_ID_PREFIX, AlarmRecord
from monitor.web.counters import Counters
from monitor.web.credentials import derive_key
from monitor.web.responses import RequestError, json_response
from monitor.web.settings import HttpSettings
from monitor.web.view import MonitorView

ROUTE_NAME = "acknowledge_link"
_LIFETIME_S = 3600
# ntfy's web app presses the button from a page of its own.
_ANY_ORIGIN = {"Access-Control-Allow-Origin": "*"}


class AcknowledgeLinks:
    def __init__(self, settings: HttpSettings, monitor_url: str | None = None) -> None:
        self.monitor_url = (monitor_url or settings.url).rstrip("/")
        self._settings = settings

    def make(self, record: AlarmRecord) -> str:
        made_at_s = str(int(time.time()))
        signature = self._sign(record.id, made_at_s)
        return f"{self.monitor_url}/acknowledge/{quote(record.id, safe='')}/{made_at_s}/{signature}"

    def fault(self, alarm_id: str, made_at_s: str, signature: str) -> str | None:
        """Why a link is refused, if it is."""
        if not (signature.isascii() and hmac.compare_digest(signature, self._sign(alarm_id, made_at_s))):
            return "this link was changed, or the monitor has other credentials now"
        # Either way, so that a clock that is set back does not give it a longer life.
        return "this link has expired" if abs(time.time() - int(made_at_s)) > _LIFETIME_S else None

    @cached_property
    def _key(self) -> bytes:
        return derive_key(self._settings, b"patchwatch acknowledge")

    def _sign(self, alarm_id: str, made_at_s: str) -> str:
        return hmac.new(self._key, ascii((alarm_id, made_at_s)).encode(), "sha256").hexdigest()


def link_route(view: MonitorView, settings: HttpSettings, counters: Counters) -> web.RouteDef:
    """Only a POST acknowledges, so a program that fetches a preview of the link does not."""
    links = AcknowledgeLinks(settings)

    async def acknowledge(request: web.Request) -> web.Response:
        if fault := links.fault(**request.match_info):
            counters.refused.labels("credentials").inc()
            raise RequestError(403, f"{fault}: use a newer message, or the dashboard", _ANY_ORIGIN)
        alarm_id = request.match_info["alarm_id"]
        try:
            await view.acknowledge(alarm_id)
        except KeyError:
            # The button of a test alarm shows whether the phone reaches the monitor.
            if not alarm_id.startswith(TRIAL_ID_PREFIX):
                raise RequestError(404, "this monitor does not know that alarm", _ANY_ORIGIN) from None
        return json_response({"acknowledged": True}, headers=_ANY_ORIGIN)

    return web.post("/acknowledge/{alarm_id}/{made_at_s}/{signature}", acknowledge, name=ROUTE_NAME)
