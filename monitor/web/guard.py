"""Decides who may ask: the Host, the Origin and the credentials of every request."""

import ipaddress
import re
from collections.abc import Mapping

from aiohttp import web
from aiohttp.typedefs import Handler

from monitor.web import acknowledge_link
from monitor.web.counters import Counters
from monitor.web.credentials import Credentials
from monitor.web.responses import RequestError
from monitor.web.settings import HttpSettings

# These hold no health data.
_OPEN_ROUTES = frozenset({"healthz", "readyz", "login", "log_in", "log_out", "asset"})
_HOST_HEADER = re.compile(r"(?:\[(?P<ipv6>[0-9a-f:.]+)\]|(?P<name>[\w.-]+?)\.?)(?::\d+)?", re.ASCII)
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'self'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}


async def add_security_headers(_request: web.Request, response: web.StreamResponse) -> None:
    for name, value in _HEADERS.items():
        response.headers.setdefault(name, value)
    response.headers["Server"] = "patchwatch"


class Guard:
    def __init__(self, settings: HttpSettings, credentials: Credentials, counters: Counters) -> None:
        self._settings = settings
        self._credentials = credentials
        self._counters = counters
        names = ("localhost", settings.host, *settings.allowed_hosts)
        self._names = {name.lower().rstrip(".") for name in names}

    @web.middleware
    async def check(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        route = request.match_info.route.name
        if route == acknowledge_link.ROUTE_NAME:  # its signature is its credential, wherever it comes from
            return await handler(request)
        has_token = self._credentials.token_is_right(request.headers.get("Authorization", ""))
        # No page can know the token, so Prometheus may use whichever name it has for this computer.
        if not has_token and not self._is_our_host(request.headers.get("Host")):
            raise self._refuse(
                "host", 403, "this monitor does not answer to that host name; add it to http.allowed_hosts"
            )
        if _is_from_another_site(request):
            raise self._refuse("origin", 403, "requests from other web sites are refused")
        is_open = not self._settings.has_credentials or route in _OPEN_ROUTES
        if is_open or has_token or self._credentials.is_logged_in(request):
            return await handler(request)
        if route == "dashboard":
            raise web.HTTPSeeOther("login")
        raise self._refuse(
            "credentials",
            401,
            "send the monitor's http.token as 'Authorization: Bearer TOKEN', or log in at /login",
            {"WWW-Authenticate": 'Bearer realm="patchwatch"'},
        )

    def _is_our_host(self, header: str | None) -> bool:
        """A foreign name that resolves to this computer would make a foreign page same-origin."""
        if header is None:  # HTTP/1.0, which is no browser
            return True
        match = _HOST_HEADER.fullmatch(header.lower())
        if match is None:
            return False
        host = match["ipv6"] or match["name"]
        try:
            ipaddress.ip_address(host)
        except ValueError:
            return host in self._names
        return True

    def _refuse(
        self, reason: str, status: int, message: str, headers: Mapping[str, str] | None = None
    ) -> RequestError:
        self._counters.refused.labels(reason).inc()
        return RequestError(status, message, headers)


def _is_from_another_site(request: web.Request) -> bool:
    headers = request.headers
    if (origin := headers.get("Origin")) is not None:
        # Either scheme, as a proxy in front may be the one that speaks TLS.
        host = headers.get("Host", "").lower()
        if origin.lower() not in (f"https://{host}", f"{request.scheme}://{host}"):
            return True
    # Images and scripts are fetched without an Origin. Following a link here is harmless.
    follows_link = request.method == "GET" and headers.get("Sec-Fetch-Dest") == "document"
    return headers.get("Sec-Fetch-Site") in ("cross-site", "same-site") and not follows_link
