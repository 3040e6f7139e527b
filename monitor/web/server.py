"""The HTTP server: dashboard, API, metrics and health checks."""

import asyncio
import errno
import logging
import os
import socket
import ssl
from collections.abc import AsyncIterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import asynccontextmanager
from pathlib import Path

from aiohttp import web
from aiohttp.http import HttpProcessingError

from drivers import open_files
from drivers.errors import ConfigError
from drivers.listening import accepting, bind
from monitor.web.acknowledge_link import link_route
from monitor.web.api import Api
from monitor.web.counters import Counters
from monitor.web.credentials import Credentials
from monitor.web.feed import Feed
from monitor.web.guard import Guard, add_security_headers
from monitor.web.logouts import Logouts
from monitor.web.metrics import CONTENT_TYPE, metric_families
from monitor.web.pages import Pages
from monitor.web.responses import errors_as_json, json_response
from monitor.web.settings import HttpSettings, TlsSettings
from monitor.web.team.routes import TeamApi
from monitor.web.view import MonitorView
from monitor.web.wearer_api import WearerApi

_SCRAPE_PAUSE_S_A_BYTE = 1e-7
_LONGEST_BODY_BYTES = 16_384
_SHUTDOWN_S = 2.0
_log = logging.getLogger(__name__)


def _is_our_fault(record: logging.LogRecord) -> bool:
    """aiohttp quotes the line of a request that it cannot parse, and that line may hold the token."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError | ConnectionError))


_log.addFilter(_is_our_fault)


@asynccontextmanager
async def serve(
    view: MonitorView, settings: HttpSettings, data_dir: Path | None = None
) -> AsyncIterator[str]:
    """Serve until the context ends, and give the dashboard's address. Logouts are kept in `data_dir`."""
    context = tls_context(settings.tls) if settings.tls else None
    # One thread: long results and reports take turns, and leave the other cores to the analysis.
    executor = ThreadPoolExecutor(1, thread_name_prefix="http")
    counters = Counters()
    runner = web.AppRunner(
        _application(view, settings, Credentials(settings, Logouts(data_dir)), executor, counters),
        access_log=None,
        logger=_log,
        shutdown_timeout=_SHUTDOWN_S,
    )
    await runner.setup()
    try:
        assert runner.server
        listeners = open_port(settings)
        url = settings.model_copy(update={"port": listeners[0].getsockname()[1]}).url
        async with accepting(
            listeners,
            runner.server,
            context,
            open_files.for_http(),
            lambda reason, _: counters.refused.labels(reason).inc(),
        ):
            _log.info("dashboard at %s", url)
            if warning := settings.exposure_warning:
                _log.warning("%s", warning)
            yield url
    finally:
        await runner.cleanup()
        executor.shutdown(wait=False, cancel_futures=True)


def _application(
    view: MonitorView,
    settings: HttpSettings,
    credentials: Credentials,
    executor: Executor,
    counters: Counters,
) -> web.Application:
    feed = Feed(view, credentials, counters)

    async def metrics(_request: web.Request) -> web.Response:
        body = bytearray()
        for family in metric_families(view):
            body += family
            # With many devices, samples must get their turns, or the workers idle and are then swamped.
            await asyncio.sleep(len(family) * _SCRAPE_PAUSE_S_A_BYTE)
        return web.Response(body=body + counters.render(), headers={"Content-Type": CONTENT_TYPE})

    async def healthz(_request: web.Request) -> web.Response:
        return json_response({"alive": True})

    async def readyz(_request: web.Request) -> web.Response:
        ready = view.health().ready
        return json_response({"ready": ready}, 200 if ready else 503)

    application = web.Application(
        middlewares=[errors_as_json, Guard(settings, credentials, counters).check],
        client_max_size=_LONGEST_BODY_BYTES,
    )
    application.add_routes(
        [
            web.get("/metrics", metrics),
            web.get("/healthz", healthz, name="healthz"),
            web.get("/readyz", readyz, name="readyz"),
            web.get("/dashboard/feed", feed.handle),
            link_route(view, settings, counters),
            *Api(view, executor, counters).routes(),
            *WearerApi(view).routes(),
            *TeamApi(view, executor).routes(),
            *Pages(settings, credentials, counters).routes(),
        ]
    )
    application.on_response_prepare.append(add_security_headers)
    application.on_shutdown.append(feed.close_all)
    return application


def open_port(settings: HttpSettings) -> list[socket.socket]:
    try:
        return bind(settings.host, settings.port)
    except OSError as error:
        raise _cannot_listen(settings, error) from None


def _cannot_listen(settings: HttpSettings, error: OSError) -> ConfigError:
    if error.errno == errno.EADDRINUSE:
        return ConfigError(
            f"port {settings.port} on {settings.host} is in use, perhaps by another patchwatch: "
            "stop that program or choose another http.port"
        )
    cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
    return ConfigError(
        f"cannot listen on {settings.host} port {settings.port} ({cause}): check http.host and http.port"
    )


def tls_context(tls: TlsSettings) -> ssl.SSLContext:
    for key, path in tls:
        if path is not None and not (path.is_file() and os.access(path, os.R_OK)):
            raise ConfigError(f"http.tls.{key}: cannot read {path}; check the path and its permissions")
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        # With no password given, OpenSSL would ask for one at the terminal and hang a service.
        context.load_cert_chain(tls.cert_file, tls.key_file, password="")
    except ssl.SSLError:
        raise ConfigError(
            f"http.tls: {tls.cert_file} and {tls.key_file} must be a PEM certificate and its own key, "
            "without a passphrase"
        ) from None
    if tls.client_ca_file is not None:
        try:
            context.load_verify_locations(tls.client_ca_file)
        except ssl.SSLError:
            raise ConfigError(
                f"http.tls.client_ca_file: {tls.client_ca_file} holds no PEM certificate"
            ) from None
        context.verify_mode = ssl.CERT_REQUIRED
    return context
