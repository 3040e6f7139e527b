"""`patchwatch run`"""

import logging
import os
import signal
import time
from pathlib import Path
from typing import TYPE_CHECKING

import click

from drivers import open_files
from monitor.cli.store_options import store_options

if TYPE_CHECKING:
    from monitor.config import Config

# Windows has no way to send SIGTERM. Ctrl-Break, which a service wrapper can send, takes its place.
_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]


@click.command("run")
@store_options
@click.option("--check", is_flag=True, help="Only check the configuration, and print it with its defaults.")
@click.option(
    "--log-level",
    type=click.Choice(["debug", "info", "warning", "error"], case_sensitive=False),
    default="info",
    show_default=True,
)
def command(config_path: Path | None, data_dir: Path | None, check: bool, log_level: str) -> None:
    """Run the live monitor until Ctrl-C or SIGTERM, which finish and grade every open session."""
    signalled_at_s: list[float] = []
    # The imports take a second, and a stop during them is as clean as any other.
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda *_: signalled_at_s.append(time.monotonic()))

    import asyncio

    from monitor.config import load_config
    from monitor.live import output

    config = load_config(config_path)
    if data_dir:
        config = config.model_copy(update={"data_dir": data_dir})
    if check:
        click.echo(config.model_dump_json(indent=2))
        return
    output.stop_blocking()
    configure_logging(log_level)
    open_files.raise_limit()
    asyncio.run(_run(config, signalled_at_s))
    # Everything is stored and closed. Only a compilation can still be under way, and it is not waited for.
    output.finish()
    os._exit(0)


def configure_logging(level: str) -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
    # Libraries stay at warnings: what they say below that can hold a secret or a patient's samples.
    for package in ("drivers", "monitor"):
        logging.getLogger(package).setLevel(level.upper())
    logging.getLogger("asyncio").addFilter(_is_news)


def _is_news(record: logging.LogRecord) -> bool:
    """On Windows asyncio logs a traceback for each peer that resets its connection."""
    is_os_error = bool(record.exc_info and isinstance(record.exc_info[1], OSError))
    return not (is_os_error and "_call_connection_lost" in record.getMessage())


async def _run(config: "Config", signalled_at_s: list[float]) -> None:
    import asyncio

    if any(source.type == "nats" for source in config.sources):
        from monitor.fleet import require_extra

        require_extra()
        from monitor.fleet.worker import run_worker as run
    else:
        from monitor.live.service import run_monitor as run

    stop, loop = asyncio.Event(), asyncio.get_running_loop()

    def on_signal(number: int, _: object) -> None:
        signalled_at_s.append(time.monotonic())
        # A second Ctrl-C does not wait for the grades; the store is built to survive that.
        if number == signal.SIGINT and signalled_at_s[-1] - signalled_at_s[0] > 1:
            os._exit(128 + number)
        loop.call_soon_threadsafe(stop.set)

    for number in _STOP_SIGNALS:
        signal.signal(number, on_signal)
    if not signalled_at_s:
        await run(config, stop)
