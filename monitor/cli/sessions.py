"""`patchwatch sessions`"""

import json
import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

from monitor.cli.store_options import open_store, store_options

if TYPE_CHECKING:
    from monitor.model.sessions import SessionRecord


@click.group("sessions", invoke_without_command=True)
@store_options
@click.option("--device", metavar="NAME", help="Only this device's sessions.")
@click.option("--limit", type=click.IntRange(1, 10**9), metavar="N", help="Only the newest N.")
@click.option("--json", "as_json", is_flag=True, help="One line of JSON for each session.")
def command(
    config_path: Path | None, data_dir: Path | None, device: str | None, limit: int | None, as_json: bool
) -> None:
    """List the stored sessions, newest first. It is safe beside a running monitor.

    An ID is a session's id, the start of it, or `last`.
    """
    if click.get_current_context().invoked_subcommand:
        return
    with open_store(config_path, data_dir) as store:
        sessions = store.sessions(limit, device)
    if as_json:
        from monitor.web.documents import session_document

        for session in sessions:
            click.echo(json.dumps(session_document(session)))
    elif sessions:
        _print_table(sessions)
    else:
        click.echo(f"No sessions in {store.data_dir}.", err=True)


@command.command()
@click.argument("name", metavar="ID")
@store_options
def show(name: str, config_path: Path | None, data_dir: Path | None) -> None:
    """Print a session's result, as `analyze --json` does for a file."""
    with open_store(*_location(config_path, data_dir)) as store:
        sys.stdout.writelines(store.find(name).result().iter_json())
    click.echo()


@command.command()
@click.argument("names", metavar="ID...", nargs=-1, required=True)
@store_options
@click.option("-y", "--yes", is_flag=True, help="Do not ask first.")
def delete(names: tuple[str, ...], config_path: Path | None, data_dir: Path | None, yes: bool) -> None:
    """Delete sessions for good, with their samples, results and alarms."""
    with open_store(*_location(config_path, data_dir)) as store:
        for session in [store.find(name) for name in names]:
            info = session.record
            named = f"{info.id} ({info.device}, {_started(info)}, {_length(info.duration_s)})"
            if not yes and sys.stdin.isatty():
                click.confirm(f"Delete {named}?", abort=True, err=True)
            store.delete(session)
            click.echo(f"Deleted {named}.")


@command.command()
@click.argument("names", metavar="ID...", nargs=-1, required=True)
@store_options
@click.option("--new-settings", is_flag=True, help="Use the configuration's window, limits and models.")
def reanalyze(
    names: tuple[str, ...], config_path: Path | None, data_dir: Path | None, new_settings: bool
) -> None:
    """Analyse sessions again from their raw samples, which fills in windows shed under overload."""
    from rich.console import Console
    from rich.progress import Progress

    from monitor.config.loading import load_analysis
    from monitor.store.reanalysis import reanalyse

    config_path, data_dir = _location(config_path, data_dir)
    with open_store(config_path, data_dir) as store:
        for session in [store.find(name) for name in names]:
            info = session.record
            with Progress(
                console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()
            ) as bar:
                task = bar.add_task(info.id, total=info.duration_s)
                settings = load_analysis(config_path, info.device) if new_settings else None
                reanalyse(store, session, settings, lambda s, task=task: bar.update(task, completed=s))  # type: ignore[misc]
            click.echo(f"Analysed {info.id} again: {_grade(store.find(info.id).record)}.")


@command.command()
@store_options
def repair(config_path: Path | None, data_dir: Path | None) -> None:
    """Rebuild a damaged store from all that can still be read. The old file is kept beside it."""
    from monitor.config.loading import load_data_dir
    from monitor.store.repair import rebuild_unused

    config_path, data_dir = _location(config_path, data_dir)
    click.echo(rebuild_unused(data_dir or load_data_dir(config_path)))


def _location(config_path: Path | None, data_dir: Path | None) -> tuple[Path | None, Path | None]:
    """The options may stand before the subcommand as well as after it."""
    parent = click.get_current_context().parent
    before = parent.params if parent else {}
    return config_path or before.get("config_path"), data_dir or before.get("data_dir")


def _print_table(sessions: list["SessionRecord"]) -> None:
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    right = [Column(title, justify="right", no_wrap=True) for title in ("Length", "Lost")]
    fixed = [Column(title, no_wrap=True) for title in ("ID", "Started")]
    table = Table(
        fixed[0],
        Column("Device", overflow="fold"),
        fixed[1],
        *right,
        "Grade",
        "Ended",
        box=None,
        pad_edge=False,
    )
    for session in sessions:
        lost_s = session.samples_lost / session.rate_hz
        cells = (session.id, session.device, _started(session), _length(session.duration_s))
        ending = session.end_reason or "open"
        table.add_row(
            *map(Text, (*cells, f"{lost_s:.1f} s" if lost_s else "-", session.grade or "-", ending))
        )
    Console(width=None if sys.stdout.isatty() else 250).print(table)


def _started(session: "SessionRecord") -> str:
    return f"{datetime.fromtimestamp(session.started_at_s, UTC).astimezone():%Y-%m-%d %H:%M}"


def _length(duration_s: float) -> str:
    minutes, seconds = divmod(round(duration_s), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"


def _grade(session: "SessionRecord") -> str:
    return f"graded {session.grade}" if session.grade else "no grade"
