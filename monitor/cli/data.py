"""`patchwatch data`"""

from pathlib import Path

import click
import requests
from rich.console import Console
from rich.progress import Progress

from drivers.errors import InputError
from monitor.training.data import splits
from monitor.training.data.wfdb_library import wfdb
from monitor.training.download.build import build
from monitor.training.download.fetcher import Fetcher
from monitor.training.download.sets import NOT_DOWNLOADED, SETS, PublicSet


@click.command()
@click.argument("names", nargs=-1, type=click.Choice([each.name for each in SETS]), metavar="[SET]...")
@click.option(
    "--out",
    "out_dir",
    type=click.Path(path_type=Path, file_okay=False),
    help="The data directory.  [default: $PATCHWATCH_DATA, or else in your cache]",
)
@click.option("--list", "only_list", is_flag=True, help="Name the sets and their terms; download nothing.")
@click.option("--mirror", metavar="URL", help="Take each https://HOST/PATH from URL/HOST/PATH.")
def command(names: tuple[str, ...], out_dir: Path | None, only_list: bool, mirror: str | None) -> None:
    """Download the public data for training, benchmarks and tests: every set, or those named.

    A set that is there is left alone, and a download that was broken off goes on where it stopped.
    Downloading needs the `data` extra.
    """
    if mirror and not mirror.startswith(("http://", "https://")):
        raise click.BadParameter("it must start with http:// or https://", param_hint="--mirror")
    data_dir = out_dir or splits.data_dir()
    chosen = [each for each in SETS if each.name in names or not names]
    missing = [each for each in chosen if not all(path.exists() for path in each.paths(data_dir))]
    click.echo(f"The data directory is {data_dir}")
    for each in chosen:
        click.echo(f"{each.name:10} {'missing' if each in missing else 'there':8} {each.credit}")
    for name, reason in () if names else NOT_DOWNLOADED.items():
        click.echo(f"Cannot be downloaded: {name}: {reason}")
    if only_list:
        return
    if missing:
        wfdb()  # to learn that it is absent before a long download, and not after
    with requests.Session() as session:
        failed = [each.name for each in missing if not _built(each, data_dir, Fetcher(session, mirror))]
    if failed:
        raise InputError(f"still missing: {', '.join(failed)}. The causes are above")
    if data_dir.resolve() != splits.data_dir().resolve():
        click.echo(f"To use it, set PATCHWATCH_DATA to {data_dir.resolve()}")


def _built(each: PublicSet, data_dir: Path, fetcher: Fetcher) -> bool:
    """One publisher's trouble does not keep the other sets from being built."""
    console = Console(stderr=True)
    try:
        with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
            task = progress.add_task(each.name, total=1)
            unchecked = build(each, data_dir, fetcher, lambda share: progress.update(task, completed=share))
    except InputError as error:
        click.echo(f"{each.name}: {error}", err=True)
        return False
    doubt = f", though no checksum is published for {', '.join(unchecked)}" if unchecked else ""
    click.echo(f"{each.name}: built{doubt}")
    return True
