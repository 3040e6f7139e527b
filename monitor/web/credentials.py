"""The token, the password and the cookie that a login gives."""

import hashlib
import hmac
import time
from collections import OrderedDict
from functools import cached_property

from aiohttp import web
from pydantic import SecretStr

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


class Credentials:
    """A cookie is its own expiry time, signed with a key made from the configured secrets.

    So a dashboard stays logged in across a restart and between the workers of a fleet, and a new
    password logs everyone out.
    """

    def __init__(self, settings: HttpSettings) -> None:
        self._settings = settings
        # Browsers share cookies between the ports of one host.
        self._cookie = f"patchwatch_{settings.port}"

    @cached_property
    def _key(self) -> bytes:
        """Derived slowly, so that a stolen cookie is a poor start for guessing the password."""
        settings = self._settings
        secrets = "\0".join((settings.username, _reveal(settings.password), _reveal(settings.token)))
        return hashlib.scrypt(_bytes(secrets), salt=b"patchwatch login", n=2**14, r=8, p=1)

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

    def is_logged_in(self, request: web.Request) -> bool:
        expires_s, _, signature = request.cookies.get(self._cookie, "").partition(".")
        return bool(signature) and _same(signature, self._sign(expires_s)) and int(expires_s) > time.time()

    def log_in(self, request: web.Request, response: web.StreamResponse) -> None:
        expires_s = str(int(time.time()) + _LOGIN_LIFETIME_S)
        response.set_cookie(
            self._cookie,
            f"{expires_s}.{self._sign(expires_s)}",
            max_age=_LOGIN_LIFETIME_S,
            httponly=True,
            samesite="Lax",  # a link in an alert should open the dashboard
            secure=request.secure or request.headers.get("X-Forwarded-Proto") == "https",
        )

    def log_out(self, response: web.StreamResponse) -> None:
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
