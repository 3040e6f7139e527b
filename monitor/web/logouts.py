"""The logins that were ended before their cookies ran out."""

import asyncio
import json
import logging
import threading
import time
from pathlib import Path

from drivers.errors import InputError
from monitor.private_file import private_file

_FILE_NAME = "logouts.json"
_DISK_PATIENCE_S = 2.0
_log = logging.getLogger(__name__)


class Logouts:
    """The ids of ended logins, each kept for as long as a copy of its cookie could be valid.

    They are looked up in memory, so that no request waits for a disk. A file in `directory` carries them
    over a restart.
    """

    def __init__(self, directory: Path | None) -> None:
        self._path = None if directory is None else directory / _FILE_NAME
        self._kept_until_s = {} if self._path is None else _read(self._path)
        self._writing = threading.Lock()

    def __contains__(self, login_id: str) -> bool:
        return login_id in self._kept_until_s

    async def add(self, login_id: str, keep_for_s: float) -> None:
        now_s = time.time()
        kept = {each: until_s for each, until_s in self._kept_until_s.items() if until_s > now_s}
        self._kept_until_s = {**kept, login_id: now_s + keep_for_s}
        if self._path is not None:
            # A daemon, since a write to a disk that hangs must not keep the monitor from stopping.
            writer = threading.Thread(target=self._write, args=(self._path,), name="logouts", daemon=True)
            writer.start()
            await asyncio.to_thread(writer.join, _DISK_PATIENCE_S)

    def _write(self, path: Path) -> None:
        try:
            with self._writing, private_file(path) as file:
                file.write(json.dumps(self._kept_until_s).encode())
        except InputError as error:
            _log.warning("a logout holds only until the next restart: %s", error)


def _read(path: Path) -> dict[str, float]:
    try:
        return {login_id: float(until_s) for login_id, until_s in json.loads(path.read_bytes()).items()}
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except (OSError, ValueError, TypeError, AttributeError):
        _log.warning("%s cannot be read, so ended logins work again: change the password to end them", path)
        return {}
