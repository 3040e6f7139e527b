"""Other people's parsers: whether they are installed, and what their failures mean to a user."""

import contextlib
import importlib.util
import io
import os
import pkgutil
import re
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drivers.errors import InputError

# Each by its path through structures, cells or groups, such as `rec.ecg`.
Variables = dict[str, NDArray[Any]]


def require(module: str, format_name: str) -> None:
    if not importlib.util.find_spec(module):
        raise InputError(
            f"this {format_name} file needs the `formats` extra: "
            "run `pip install '.[formats]'` in the checkout"
        )


@contextlib.contextmanager
def read_by_library(format_name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:  # a damaged file raises nearly anything in these parsers
        if is_about_objects(error):
            raise InputError(
                "the file holds Python objects, and loading those can run code: save plain arrays of numbers"
            ) from None
        reason = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(f"this {format_name} file cannot be read ({reason}): save it again") from None


def is_about_objects(error: Exception) -> bool:
    return isinstance(error, ValueError) and bool(re.search("Object arrays|Python objects", str(error)))


def load_apart(load: Callable[[Path], Variables], path: Path, format_name: str) -> Variables:
    """In a child process: compiled parsers can crash on a damaged file, and a monitor or a batch must not."""
    program = "import sys, drivers.files.libraries as libraries; libraries._load_as_child(*sys.argv[1:])"
    command = [
        sys.executable,
        "-P",
        "-c",
        program,
        f"{load.__module__}:{load.__name__}",
        str(path),
        format_name,
    ]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    child = subprocess.run(command, capture_output=True, env=environment)
    if child.returncode:
        said = child.stderr.decode(errors="replace").splitlines() if child.returncode == 1 else []
        raise InputError(
            said[-1] if said else f"this {format_name} file cannot be read (it is damaged): save it again"
        )
    with np.load(io.BytesIO(child.stdout), allow_pickle=False) as arrays:
        return {name: arrays[f"arr_{at}"] for at, name in enumerate(arrays["names"].tolist())}


def _load_as_child(function: str, path: str, format_name: str) -> None:
    try:
        with read_by_library(format_name):
            variables = pkgutil.resolve_name(function)(Path(path))
    except InputError as error:
        sys.exit(str(error))
    np.savez(packed := io.BytesIO(), *variables.values(), names=np.array(list(variables), str))
    sys.stdout.buffer.write(packed.getbuffer())
