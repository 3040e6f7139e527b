"""`patchwatch report`: a stored session as one HTML file."""

import os
from pathlib import Path

import click

from drivers.errors import InputError
from monitor.cli.store_options import open_store, store_options


@click.command()
@click.argument("session_id", metavar="ID")
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path, allow_dash=True),
    metavar="PATH",
    default=".",
    help="A file, a directory, or - for standard output.  [default: ./ID.html]",
)
@store_options
def command(session_id: str, output: Path, config_path: Path | None, data_dir: Path | None) -> None:
    """Write a stored session's report: one printable HTML file that needs no network.

    ID is a session's id, the start of one, or "last".
    """
    from monitor.web.report import render_report

    with open_store(config_path, data_dir) as store:
        session = store.find(session_id)
        info = session.info
        page = render_report(
            session.result(), session.read, title=info.device, started_at_s=info.started_at_s
        )
    if str(output) == "-":
        click.echo(page.encode())
        return
    path = output / f"{info.id}.html" if output.is_dir() else output
    try:
        with open(path, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(page.encode())
    except OSError as error:
        raise InputError(f"cannot write {path} ({error.strerror}): choose another place with -o") from None
    click.echo(path)
