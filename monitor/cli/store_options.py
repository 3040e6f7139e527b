"""How the commands that read stored sessions find the store."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, ParamSpec

import click

if TYPE_CHECKING:
    from monitor.store import Store

_P = ParamSpec("_P")


def store_options(function: Callable[_P, None]) -> Callable[_P, None]:
    """Adds the parameters `config_path` and `data_dir`."""
    config = click.option(
        "-c",
        "--config",
        "config_path",
        type=click.Path(path_type=Path),
        metavar="FILE",
        envvar="PATCHWATCH_CONFIG",
        help="The monitor's configuration. Without one, every key has its default.",
    )
    data_dir = click.option(
        "--data-dir",
        type=click.Path(path_type=Path),
        metavar="DIR",
        help="Where sessions are stored, in place of the configuration's data_dir.",
    )
    return config(data_dir(function))


def open_store(config_path: Path | None, data_dir: Path | None) -> "Store":
    from monitor.config.loading import load_data_dir
    from monitor.store import Store

    return Store(data_dir or load_data_dir(config_path))
