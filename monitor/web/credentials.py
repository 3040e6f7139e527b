"""The token, the password and the cookie that a login gives."""

import hashlib
import hmac
import secrets
import time
from collections import OrderedDict
from functools import cached_property

from aiohttp import web
from pydantic import SecretStr

from monitor.web.logouts import Logouts
from monitor.web.settings import HttpSettings

_LOGIN_LIFETIME_S = 7 * 24 * 3600
_MOST_FAILURES = 10
_FAILURES_KEPT_S = 60
_MOST_ADDRESSES = 4096


def _bytes(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def _same(given: str, expected: str) -> bool:
    return hmac.compare_digest(_bytes(given), _bytes(expected))


def _reveal(secret: SecretStr | None) -> str:
    return "" if secret is None else secret.get_secret_value()


def derive_key(settings: HttpSettings, purpose: bytes) -> bytes:
    """A signing key, derived slowly so that a stolen signature is a poor start for guessing the password."""
    material = "\0".join((settings.username, _reveal(settings.password), _reveal(settings.token)))
    return hashlib.scrypt(_bytes(material), salt=purpose, n=2**14, r=8, p=1)


class Credentials:
    """The check of tokens, passwords and cookies.

    A cookie is an expiry time and the id of its login, signed with a key made from the configured secrets.

    So a dashboard stays logged in across a restart and between the workers of a fleet, and a new
    password logs everyone out. Renewing it keeps the id, so logging out ends its earlier copies too.
    """

    def __init__(self, settings: HttpSettings, logouts: Logouts) -> None:
        self._settings = settings
        self._logouts = logouts
        # Browsers share cookies between the ports of one host.
        self._cookie = f"patchwatch_{settings.port}"

    @cached_property
    def _key(self) -> bytes:
        return derive_key(self._settings, b"patchwatch login")

    def token_is_right(self, authorization: str) -> bool:
        scheme, _, token = authorization.partition(" ")
        expected = self._settings.token
        return expected is not None and scheme.lower() == "bearer" and _same(token.strip(), _reveal(expected))

    def login_is_right(self, username: str, password: str) -> bool:
        """Where no password is set, the token stands in for it."""
        settings = self._settings
        if settings.password is None:
            return settings.token is not None and _same(password, _reveal(settings.token))
        return _same(username, settings.username) & _same(password, _reveal(settings.password))

    def login_of(self, request: web.Request) -> str | None:
        """The id of the login whose cookie the request bears, if that is still valid."""
        claim, _, signature = request.cookies.get(self._cookie, "").partition(".")
        if not signature or not _same(signature, self._sign(claim)):
            return None
        expires_s, _, login_id = claim.partition("-")
        login_id = login_id or expires_s  # a cookie of version 1.1 has no id, and outlasts the upgrade
        return login_id if int(expires_s) > time.time() and login_id not in self._logouts else None

    def is_logged_in(self, request: web.Request) -> bool:
        return self.login_of(request) is not None

    def has_logged_out(self, login_id: str) -> bool:
        return login_id in self._logouts

    def log_in(self, request: web.Request, response: web.StreamResponse) -> None:
        claim = f"{int(time.time()) + _LOGIN_LIFETIME_S}-{self.login_of(request) or secrets.token_hex(12)}"
        response.set_cookie(
            self._cookie,
            f"{claim}.{self._sign(claim)}",
            max_age=_LOGIN_LIFETIME_S,
            httponly=True,
            samesite="Lax",  # a link in an alert should open the dashboard
            secure=request.secure or request.headers.get("X-Forwarded-Proto") == "https",
        )

    async def log_out(self, request: web.Request, response: web.StreamResponse) -> None:
        if login_id := self.login_of(request):
            await self._logouts.add(login_id, _LOGIN_LIFETIME_S)
        response.del_cookie(self._cookie)

    def _sign(self, text: str) -> str:
        return hmac.new(self._key, _bytes(text), "sha256").hexdigest()


class Throttle:
    """Slows the guessing of secrets: an address with too many failures must wait."""

    wait_s = _FAILURES_KEPT_S

    def __init__(self) -> None:
        self._failures: OrderedDict[str | None, tuple[float, int]] = OrderedDict()

    def blocks(self, address: str | None) -> bool:
        return self._recent(address)[1] >= _MOST_FAILURES

    def note_failure(self, address: str | None) -> None:
        first_s, failures = self._recent(address)
        self._failures[address] = (first_s, failures + 1)
        self._failures.move_to_end(address)
        if len(self._failures) > _MOST_ADDRESSES:
            self._failures.popitem(last=False)

    def _recent(self, address: str | None) -> tuple[float, int]:
        now_s = time.monotonic()
        first_s, failures = self._failures.get(address, (now_s, 0))
        return (first_s, failures) if now_s - first_s < _FAILURES_KEPT_S else (now_s, 0)
