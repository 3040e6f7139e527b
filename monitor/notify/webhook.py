"""Alarms as HTTP POSTs."""

import time
import urllib.request
from email.utils import mktime_tz, parsedate_tz
from http import HTTPStatus
from urllib.parse import quote, urlsplit

import aiohttp
from yarl import URL

from drivers.errors import ConfigError
from drivers.trust import is_loopback, trusting
from monitor.model.alarm_record import AlarmRecord
from monitor.notify.message import alarm_message, message_key
from monitor.notify.outbox import DeliveryError
from monitor.notify.settings import DestinationSettings, WebhookSettings

# The receiver has read this very message and will never take it. Any other status may pass: even a
# 401 or 404 is often a receiver that is being deployed.
FINAL_STATUSES = (HTTPStatus.BAD_REQUEST, 413, 415, 422)
_LOGIN_STATUSES = (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)


class Webhook:
    """`place` is where the configuration holds its settings, for the errors to name."""

    def __init__(
        self,
        settings: WebhookSettings | DestinationSettings,
        name: str = "webhook",
        place: str = "notify.webhook",
    ) -> None:
        self.name = name
        self._place = place
        self._settings = settings
        self._session: aiohttp.ClientSession | None = None
        self._url = _as_written(settings.url.get_secret_value(), place)
        self._proxy = _proxy_for(self._url)
        try:
            self._tls = trusting(settings.ca_file)
        except OSError as error:
            raise ConfigError(
                f"{place}.ca_file: cannot use {settings.ca_file} ({error.strerror}); "
                "give a PEM certificate file"
            ) from None

    async def deliver(self, record: AlarmRecord) -> None:
        await self._post(self._url, alarm_message(record), message_key(record))

    async def _post(self, url: URL, body: bytes, key: str) -> None:
        settings, place = self._settings, self._place
        if self._session is None:
            self._session = aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=settings.timeout_s))
        headers = {"Content-Type": "application/json", "Idempotency-Key": key}
        if settings.token is not None:
            headers["Authorization"] = f"Bearer {settings.token.get_secret_value()}"
        way = f" (through the proxy in {self._url.scheme}_proxy; see no_proxy)" if self._proxy else ""
        try:
            # A redirect would carry health data to an address that nobody configured.
            async with self._session.post(
                url,
                data=body,
                headers=headers,
                ssl=self._tls,
                proxy=self._proxy,
                allow_redirects=False,
            ) as response:
                status, pause_s = response.status, _seconds(response.headers.get("Retry-After", ""))
        except TimeoutError:
            raise DeliveryError(f"no answer within {settings.timeout_s:g} s{way}") from None
        except aiohttp.ClientSSLError:
            raise DeliveryError(f"TLS failed; check its certificate and {place}.ca_file") from None
        except aiohttp.ClientConnectionError:
            raise DeliveryError(f"no connection{way}; check that it runs and {place}.url") from None
        except aiohttp.ClientHttpProxyError as error:
            raise DeliveryError(f"refused with status {error.status}{way}") from None
        except (aiohttp.ClientError, ValueError) as error:
            # Only the type: the text may quote the URL.
            raise DeliveryError(f"{type(error).__name__}{way}; check {place}.url") from None
        if not HTTPStatus.OK <= status < HTTPStatus.MULTIPLE_CHOICES:
            cure = f"; check the login or {place}.token" if status in _LOGIN_STATUSES else ""
            raise DeliveryError(
                f"it answered with status {status}{way}{cure}",
                retry=status not in FINAL_STATUSES,
                pause_s=pause_s,
            )

    async def close(self) -> None:
        if self._session is not None:
            await self._session.close()
            self._session = None


def _as_written(address: str, place: str) -> URL:
    """aiohttp would turn `%2F` in a query into `/`, which spoils a signed address."""
    parts = urlsplit(address)
    path, query = (quote(part, safe="%/?:@!$&'()*+,;=") for part in (parts.path, parts.query))
    try:
        authority = URL(address).raw_authority
    except ValueError:
        raise ConfigError(f"{place}.url must be an address such as https://example.org/alarms") from None
    return URL.build(scheme=parts.scheme, authority=authority, path=path, query_string=query, encoded=True)


def _proxy_for(url: URL) -> str | None:
    """aiohttp's own reading of the environment would also add logins from `.netrc`."""
    proxy, host = urllib.request.getproxies_environment().get(url.scheme), url.raw_host or ""
    if not proxy or is_loopback(host) or urllib.request.proxy_bypass(f"{host}:{url.port}"):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def _seconds(retry_after: str) -> float:
    """The header holds a number of seconds, or a date."""
    if retry_after.isdecimal():
        return float(retry_after)
    try:
        return mktime_tz(date) - time.time() if (date := parsedate_tz(retry_after)) else 0.0
    except (ValueError, OverflowError):
        return 0.0
