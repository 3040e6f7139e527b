"""One way to compile a kernel, with its signature kept for the type checker."""

import contextlib
import functools
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable
from numpy.typing import NDArray

# One item of a structured array, whose fields a kernel reads and sets as attributes, and an array of them.
Record = Any
Records = NDArray[np.void]

_Kernel = TypeVar("_Kernel", bound=Callable[..., Any])

# Everything in fast-math except the assumptions that no NaN or infinity occurs.
_OPTIONS = {"fastmath": {"reassoc", "contract", "arcp", "nsz", "afn"}, "error_model": "numpy"}
_ANALYSIS_IMPORT = re.compile(rb"^from (monitor\.analysis\S*) import", re.MULTILINE)
_unkept: list[str] = []


def compiled(function: _Kernel) -> _Kernel:
    """A kernel for Python to call. It runs without the GIL, and is cached wherever one may write."""
    # numba names its cache files so, and would not notice a change in what the kernel takes from other files.
    function.__qualname__ += f"_{_checksum(function.__module__):08x}"
    options = {"nogil": True, "no_cfunc_wrapper": True, **_OPTIONS}
    try:
        kernel = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # a read-only install and no home directory: compile at each start
        kernel = numba.njit(**options)(function)
        _unkept.append(function.__name__)
    return cast(_Kernel, kernel)


def inner(function: _Kernel) -> _Kernel:
    """A part of kernels, compiled and cached with each that calls it. Called from Python, it is Python."""
    return cast(_Kernel, register_jitable(**_OPTIONS)(function))


@functools.cache
def _checksum(module: str) -> int:
    """Of a module's source, and of all in this package that it imports names from."""
    path = Path(__file__).parents[2].joinpath(*module.split(".")).with_suffix(".py")
    source = path.read_bytes() if path.is_file() else b""
    imported = [_checksum(name.decode()) for name in _ANALYSIS_IMPORT.findall(source)]
    return zlib.crc32(source + repr(imported).encode())


def is_kept() -> bool:
    """Whether there is a place for compiled code. Without one, every start compiles."""
    return not _unkept


@contextlib.contextmanager
def noticing_compilation(on_compiling: Callable[[], None]) -> Iterator[None]:
    """Tells once, as soon as any kernel turns out not to be in the cache."""
    with event.install_listener("numba:compile", _FirstCompilation(on_compiling)):
        yield


class _FirstCompilation(event.Listener):  # type: ignore[misc]
    def __init__(self, tell: Callable[[], None]) -> None:
        self._untold = [tell]

    def on_start(self, _event: object) -> None:
        if self._untold:
            self._untold.pop()()

    def on_end(self, _event: object) -> None:
        pass
