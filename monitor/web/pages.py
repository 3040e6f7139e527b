"""The dashboard's files and its login."""

import hashlib
from functools import cache
from importlib.resources import files
from pathlib import PurePath

from aiohttp import web

from monitor.alarms.kinds import KINDS
from monitor.web.counters import Counters
from monitor.web.credentials import Credentials, Throttle
from monitor.web.names import LIMIT_NAMES, NOISE_NAMES
from monitor.web.responses import json_response, to_json
from monitor.web.settings import HttpSettings
from monitor.web.templating import template

# Our own table, because the system's may call a module text/plain, which browsers refuse to run.
_CONTENT_TYPES = {".css": "text/css", ".html": "text/html", ".js": "text/javascript", ".svg": "image/svg+xml"}


@cache
def _assets() -> dict[str, bytes]:
    """Read once, so that serving a file costs no disk access and no path comes from a request."""
    entries = (files("monitor.web") / "static").iterdir()
    assets = {
        entry.name: entry.read_bytes() for entry in entries if PurePath(entry.name).suffix in _CONTENT_TYPES
    }
    kinds = {
        name: {"label": kind.label, "level": kind.urgency, "category": kind.category, "rank": rank}
        for rank, (name, kind) in enumerate(KINDS.items())
    }
    names = {"ALARM_KINDS": kinds, "LIMIT_NAMES": LIMIT_NAMES, "NOISE_NAMES": NOISE_NAMES}
    module = "".join(f"export const {name} = {to_json(table)};\n" for name, table in names.items())
    return {**assets, "names.js": module.encode()}


def _asset_response(request: web.Request, name: str) -> web.Response:
    if (body := _assets().get(name)) is None:
        raise web.HTTPNotFound
    headers = {"ETag": f'"{hashlib.sha256(body).hexdigest()[:16]}"', "Cache-Control": "no-cache"}
    if request.headers.get("If-None-Match") == headers["ETag"]:
        return web.Response(status=304, headers=headers)
    content_type = _CONTENT_TYPES[PurePath(name).suffix]
    return web.Response(body=body, content_type=content_type, charset="utf-8", headers=headers)


class Pages:
    """Redirects are relative, so that a proxy may serve the monitor under any path."""

    def __init__(self, settings: HttpSettings, credentials: Credentials, counters: Counters) -> None:
        self._settings = settings
        self._credentials = credentials
        self._counters = counters
        self._throttle = Throttle()

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/", self._dashboard, name="dashboard"),
            web.get("/dashboard/access", self._access),
            web.get("/static/{name}", self._asset, name="asset"),
            web.get("/login", self._login_page, name="login"),
            web.post("/login", self._log_in, name="log_in"),
            web.post("/logout", self._log_out, name="log_out"),
        ]

    async def _dashboard(self, request: web.Request) -> web.Response:
        return _asset_response(request, "index.html")

    async def _asset(self, request: web.Request) -> web.Response:
        return _asset_response(request, request.match_info["name"])

    async def _access(self, request: web.Request) -> web.Response:
        """An open dashboard asks now and then, which keeps its login from expiring in mid-watch."""
        logged_in = self._settings.has_credentials and self._credentials.is_logged_in(request)
        response = json_response({"logged_in": logged_in})
        if logged_in:
            self._credentials.log_in(request, response)
        return response

    async def _login_page(self, _request: web.Request) -> web.Response:
        return self._form(200) if self._settings.has_credentials else _see_other("./")

    async def _log_in(self, request: web.Request) -> web.Response:
        if not self._settings.has_credentials:
            return _see_other("./")
        try:
            form = await request.post()
        except (ValueError, LookupError):
            return self._form(400, "The form could not be read. Try again.")
        if self._throttle.blocks(request.remote):
            self._counters.refused.labels("throttled").inc()
            return self._form(429, f"Too many wrong tries. Wait {self._throttle.wait_s} seconds.")
        if not self._credentials.login_is_right(str(form.get("username", "")), str(form.get("password", ""))):
            self._throttle.note_failure(request.remote)
            self._counters.refused.labels("credentials").inc()
            return self._form(403, "That is not right. Try again.")
        response = _see_other("./")
        self._credentials.log_in(request, response)
        return response

    async def _log_out(self, request: web.Request) -> web.Response:
        response = _see_other("login")
        await self._credentials.log_out(request, response)
        return response

    def _form(self, status: int, error: str = "") -> web.Response:
        page = template("login.html").render(has_password=self._settings.password is not None, error=error)
        return web.Response(text=page, status=status, content_type="text/html")


def _see_other(location: str) -> web.Response:
    return web.Response(status=303, headers={"Location": location})
