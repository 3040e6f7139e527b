"""Reads a model that is a few named arrays."""

import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from drivers.errors import ConfigError
from monitor.analysis.models import model_path


def load_arrays(
    name: str, model_dir: Path | None, shapes: Mapping[str, tuple[int, ...]]
) -> list[NDArray[np.float32]]:
    """The arrays named in `shapes`, in that order."""
    path = model_path(name, model_dir)
    cure = "train it again with `patchwatch train`, or remove it"
    try:
        with np.load(path) as stored:
            arrays = [stored[key].astype(np.float32) for key in shapes]
    except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise ConfigError(f"{path} is not a model that this release can read; {cure}") from error
    for (key, shape), array in zip(shapes.items(), arrays, strict=True):
        if array.shape != shape or not np.isfinite(array).all():
            raise ConfigError(
                f"{path} does not fit this release: `{key}` must be {shape} finite numbers; {cure}"
            )
    return arrays
