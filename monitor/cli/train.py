"""`patchwatch train`"""

from pathlib import Path
from typing import Literal

import click

from drivers.errors import ConfigError
from monitor.training.data import splits

_MODELS = ("detector", "arrest", "context", "bilstm", "validity", "breathing", "grade")


@click.command()
@click.argument("models", nargs=-1, type=click.Choice([*_MODELS, "all"]), metavar="[MODEL]...")
@click.option(
    "--out", "out_dir", type=click.Path(path_type=Path), default="patchwatch-models", show_default=True
)
@click.option(
    "--data",
    "data_dir",
    type=click.Path(path_type=Path),
    help="The public data.  [default: where `patchwatch data` puts it]",
)
@click.option("--labels", type=click.Path(path_type=Path), help="A CSV file that labels your own recordings.")
@click.option(
    "--preset", type=click.Choice(["compact", "published"]), default="compact", help="The BiLSTM's shape."
)
@click.option("--steps", type=click.IntRange(min=10), help="Training steps for each network.")
@click.option(
    "--resume", is_flag=True, help="Go on from the detector in --out, or else from the shipped one."
)
def command(
    models: tuple[str, ...],
    out_dir: Path,
    data_dir: Path | None,
    labels: Path | None,
    preset: Literal["compact", "published"],
    steps: int | None,
    resume: bool,
) -> None:
    """Rebuild models: bilstm (the default), detector, arrest, context, validity, breathing, grade or all.

    Point `model_dir` in the configuration at the directory that this writes.
    """
    names = _MODELS if "all" in models else models or ("bilstm",)
    if labels and "bilstm" not in names:
        raise ConfigError("--labels teaches the BiLSTM; name bilstm among the models")
    try:
        from monitor.training.rebuild import rebuild
    except ModuleNotFoundError as error:
        raise ConfigError(
            f"training needs {error.name}: install patchwatch with its `train` extra"
        ) from error
    try:
        out_dir.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ConfigError(f"{out_dir} cannot be made ({error.strerror}); choose another --out") from error
    for line in rebuild(names, data_dir or splits.data_dir(), out_dir, labels, preset, steps, resume):
        click.echo(line)
    click.echo(f"to use the models, set `model_dir: {out_dir.resolve()}` in the configuration")
