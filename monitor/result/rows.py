"""The arrays of a `Result`. As with `os.stat`, a field added since release 1.0 is reached only by its name,
so that a program which unpacks rows by position keeps working.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured
from numpy.typing import NDArray

_BY_NAME_ONLY = frozenset(
    {"activity", "atrial_fibrillation", "breathing_rate_per_min", "kind", "posture", "reason", "rhythm"}
)


def _positional(dtype: np.dtype[Any]) -> list[str]:
    return [name for name in dtype.names or () if name not in _BY_NAME_ONLY]


class _Row(np.void):  # type: ignore[misc]
    def __len__(self) -> int:
        return len(_positional(self.dtype))

    def __iter__(self) -> Iterator[Any]:
        return map(super().__getitem__, _positional(self.dtype))

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(_positional(self.dtype)[key] if isinstance(key, int) else key)

    def item(self, *_: Any) -> Any:
        return tuple(value.item() for value in self)

    tolist = item


class _Rows(np.ndarray[Any, np.dtype[np.void]]):
    def __getitem__(self, key: Any) -> Any:
        named = isinstance(key, str) or (isinstance(key, list) and key and isinstance(key[0], str))
        return self._plain()[key] if named else super().__getitem__(key)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function in (np.savetxt, structured_to_unstructured):
            arguments = [self._by_position() if each is self else each for each in arguments]
        return super().__array_function__(function, types, tuple(arguments), options)

    def __repr__(self) -> str:
        return repr(self._plain())

    def __str__(self) -> str:
        return str(self._plain())

    def tolist(self) -> Any:
        return self._by_position().tolist()

    def _plain(self) -> NDArray[np.void]:
        return np.asarray(self).view(np.dtype((np.void, self.dtype)))

    def _by_position(self) -> NDArray[np.void]:
        return self._plain()[_positional(self.dtype)]


def public_rows(rows: NDArray[np.void]) -> NDArray[np.void]:
    return rows.view(np.dtype((_Row, rows.dtype)), _Rows)
