"""The models of earlier releases, as a user's own `model_dir` from then would hold them."""

import subprocess
from pathlib import Path

import pytest

from tests.support.system import program

_TREES = {"1.0": "5e5772d:monitor/models", "1.1": "537a5ba:monitor/analysis/models"}


def released_models(release, directory):
    git = [program("git"), "-C", Path(__file__).parents[2]]
    listing = subprocess.run(
        [*git, "ls-tree", "--name-only", _TREES[release]], capture_output=True, text=True
    )
    if listing.returncode:
        pytest.skip(f"release {release} is not in this checkout's history: run `git fetch --unshallow`")
    for name in listing.stdout.split():
        if name.endswith((".npz", ".onnx")):
            (directory / name).write_bytes(
                subprocess.check_output([*git, "show", f"{_TREES[release]}/{name}"])
            )
    return directory
