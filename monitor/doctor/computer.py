"""Checks of the computer itself."""

import contextlib
import os
import shutil
import tempfile
import time
from pathlib import Path

from drivers import open_files
from drivers.errors import ConfigError, InputError
from drivers.transports.mqtt.broker import MAX_CLIENTS, most_clients
from drivers.transports.mqtt.settings import MqttSettings
from monitor.config import Config
from monitor.doctor.finding import Finding
from monitor.store import database, repair, schema
from monitor.web import server
from monitor.web.settings import HttpSettings

_PATCH_DAY_BYTES = 27e6  # one channel at 250 Hz
_LEAST_FREE_BYTES, _AMPLE_FREE_BYTES = 100e6, 2e9
_FEWEST_FILES = 128


def store(data_dir: Path, *, is_running: bool) -> Finding:
    path = data_dir / database.FILE_NAME
    if not (found := database.check_format(data_dir)):
        return Finding("ok", f"{path} will be made at the first start")
    if not os.access(path, os.W_OK):
        raise InputError(f"cannot write {path}: run as its owner, or choose another data_dir")
    if found == len(schema.MIGRATIONS):  # an older one is left as it is, for a backup before the upgrade
        with contextlib.closing(database.open_unchanged(data_dir)) as connection:
            repair.check(connection)
    return Finding("ok", f"{path}, format {found}" + ", in use by a running monitor" * is_running)


def disk(data_dir: Path) -> Finding:
    try:
        # data_dir is not made here: it would belong to whoever runs the check.
        place = next(path for path in (data_dir, *data_dir.absolute().parents) if path.exists())
        with tempfile.TemporaryFile(dir=place) as file:
            file.write(bytes(4096))
            file.flush()
            os.fsync(file.fileno())
        free_bytes = shutil.disk_usage(place).free
    except OSError as error:
        raise InputError(f"cannot write in {data_dir} ({error.strerror}): choose another data_dir") from None
    text = (
        f"{free_bytes / 1e9:.1f} GB free, enough for about {free_bytes // _PATCH_DAY_BYTES:,.0f} patch-days"
    )
    if free_bytes >= _AMPLE_FREE_BYTES:
        return Finding("ok", text)
    cure = "make room, choose another data_dir, or set sessions.retention_days"
    return Finding("FAIL" if free_bytes < _LEAST_FREE_BYTES else "warn", f"{text}: {cure}")


def file_limit(config: Config) -> Finding:
    open_files.raise_limit()
    limit = open_files.limit()
    if limit < _FEWEST_FILES:
        return Finding("FAIL", f"only {limit} are allowed: {open_files.CURE}")
    is_broker = any(isinstance(source, MqttSettings) and source.embedded for source in config.sources)
    if is_broker and most_clients() < MAX_CLIENTS:
        return Finding("warn", f"{limit} leave room for only {most_clients()} patches: {open_files.CURE}")
    return Finding("ok", f"{limit} are allowed")


def dashboard(settings: HttpSettings, *, is_running: bool) -> Finding:
    if settings.tls:
        server.tls_context(settings.tls)
    if not is_running:
        for listener in server.open_port(settings):
            listener.close()
    if warning := settings.exposure_warning:
        return Finding("warn", warning)
    return Finding("ok", f"at {settings.url}" if is_running else f"port {settings.port} is free")


def analysis(config: Config) -> Finding:
    from monitor.analysis import compiled
    from monitor.analysis.stream.warm_up import warm_up

    began_s = time.monotonic()
    try:
        warm_up(config.analysis(""))
    except Exception as error:
        cure = f"check model_dir {config.model_dir}" if config.model_dir else "install patchwatch again"
        raise ConfigError(f"it does not run ({str(error).partition(chr(10))[0]}): {cure}") from None
    text = f"compiled and run in {time.monotonic() - began_s:.0f} s"
    if not compiled.is_kept():
        return Finding("warn", f"{text}, but not kept: set NUMBA_CACHE_DIR to a directory that you may write")
    return Finding("ok", text)
