"""HDF5, with MATLAB 7.3 and pandas' fixed stores: datasets and their attributes, as named arrays."""

import contextlib
import re
from pathlib import Path
from typing import Any

import numpy as np

from drivers.files.arrays import flattened, open_variables
from drivers.files.libraries import Variables, load_apart, require
from drivers.files.recording import Hints, Recording
from drivers.files.swelling import check_swelling

_SCALE = re.compile(r"scale|gain|conversion", re.IGNORECASE)


def open_hdf5(path: Path, hints: Hints) -> Recording:
    require("h5py", "HDF5")
    return open_variables(load_apart(_load, path, "HDF5"), "HDF5", hints)


def _load(path: Path) -> Variables:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        # This follows no links, and datasets that lie in other files are left out.
        nodes = {"": file}
        file.visititems(nodes.__setitem__)
        datasets = {
            name: node
            for name, node in nodes.items()
            if isinstance(node, h5py.Dataset)
            and node.size
            and not (node.external or node.is_virtual)
            and not name.startswith("#")  # MATLAB's own
        }
        check_swelling(path.stat().st_size, sum(node.nbytes for node in datasets.values()))
        stored = {name: _plain(node[()], node.attrs.get("MATLAB_class")) for name, node in datasets.items()}
        for name, node in nodes.items():
            # Samples that are still to be scaled are not yet in the unit beside them.
            is_unscaled = any(_SCALE.search(key) and np.any(node.attrs[key] != 1) for key in node.attrs)
            for key in node.attrs:
                if not (is_unscaled and "unit" in key.lower()):
                    with contextlib.suppress(OSError, TypeError):  # a type that h5py does not know
                        stored[f"{name}/{key}"] = _plain(node.attrs[key])
    stored = _with_pandas_names(stored)
    return flattened({name.strip("/").replace("/", "."): array for name, array in stored.items()})


def _plain(value: Any, matlab_class: bytes | None = None) -> Any:
    """Text of any kind as numpy's, or as the number that it spells, and None for references."""
    array = np.asarray(value)
    if matlab_class == b"char":
        return np.array(["".join(map(chr, codes)) for codes in np.atleast_2d(array.T)])
    if array.dtype.kind not in "SOU":
        return array
    texts = [
        one.decode(errors="replace") if isinstance(one, bytes) else one for one in array.ravel().tolist()
    ]
    if not all(isinstance(text, str) for text in texts):
        return None
    return np.array(texts, float if len(texts) == 1 and re.fullmatch(r"\d+\.?\d*", texts[0]) else str)


def _with_pandas_names(stored: dict[str, Any]) -> dict[str, Any]:
    """pandas keeps the columns of each type in one block, with their names in another dataset."""
    for name in [name for name in stored if re.search(r"/block\d+_items$", name)]:
        frame, block = name.rpartition("/")[0], stored.pop(name.removesuffix("items") + "values", None)
        if block is not None and block.ndim == 2:
            stored |= {
                f"{frame}/{title}": column for title, column in zip(stored.pop(name), block.T, strict=True)
            }
        if f"{frame}/axis1" in stored:
            counts = stored.get(f"{frame}/axis1/kind") == "integer"
            title = "index" if counts else "time"
            stored.setdefault(f"{frame}/{title}", stored.pop(f"{frame}/axis1"))
    return stored
