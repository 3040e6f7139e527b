"""A copy of a store as of one moment, made beside a running monitor."""

import contextlib
import os
import sqlite3
import tempfile
from pathlib import Path

from drivers.errors import ConfigError, InputError
from monitor.store import database

_FILE_ENDINGS = (".db", ".sqlite", ".sqlite3")


def back_up(data_dir: Path, destination: Path) -> Path:
    """To a new file, or into a directory that then serves as a `data_dir`. Returns the file."""
    is_file = destination.suffix.lower() in _FILE_ENDINGS and not destination.is_dir()
    target = destination if is_file else destination / database.FILE_NAME
    # Not as a reader, which would first bring an older format up to date: a backup precedes an upgrade.
    with contextlib.closing(database.open_unchanged(data_dir)) as source:
        try:
            # SQLite would play a log that was left there into the copy.
            if taken := [path for path in (target, Path(f"{target}-wal")) if path.exists()]:
                raise ConfigError(f"{taken[0]} exists, and a backup replaces nothing: choose a new name")
            target.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(".part", ".patchwatch-", target.parent) as scratch:
                _copy(source, draft := Path(scratch, database.FILE_NAME))
                draft.replace(target)
        except (OSError, sqlite3.Error) as error:
            if getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_CORRUPT:
                raise InputError(
                    f"the store in {data_dir} is damaged: keep your older backups, and {database.REPAIR}"
                ) from None
            cause = error.strerror if isinstance(error, OSError) else error
            raise InputError(f"cannot write {target} ({cause}): choose another place") from None
    return target


def _copy(source: sqlite3.Connection, draft: Path) -> None:
    draft.touch(mode=0o600)
    # One read transaction. SQLite's stepwise backup starts again at every write, and so never ends.
    source.execute("VACUUM INTO ?", (str(draft.absolute()),))
    with draft.open("r+b") as file:
        os.fsync(file.fileno())
