"""The package as a user gets it: outside the checkout, read-only, and without torch or scikit-learn."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from numba.core.caching import UserWideCacheLocator

from tests.support.signals import RATE_HZ, steady_ecg
from tests.support.system import program

ROOT = Path(__file__).parents[1]
# The run-time dependencies are borrowed from this environment; these must not be needed.
_ABSENT = (
    "torch",
    "sklearn",
    "onnx",
    "nats",
    "neurokit2",
    "PyEMD",
    "wfdb",
    "pandas",
    "matplotlib",
    "threadpoolctl",
)
_WITHHELD = "hrv."


def pip(*arguments):
    subprocess.run([sys.executable, "-m", "pip", "--quiet", *arguments], check=True)


def lend_kernels(home):
    """Puts the checkout's where numba looks for a read-only install's: compiling them all is slow.

    numba compiles any whose source differs. Those of one file are withheld, to be compiled and kept.
    """
    for kernel in (ROOT / "monitor").rglob("__pycache__/*.nb[ic]"):
        if not kernel.name.startswith(_WITHHELD):
            source = home / "site" / kernel.parents[1].relative_to(ROOT) / "any.py"
            place = home / "cache" / "numba" / UserWideCacheLocator.get_suitable_cache_subpath(source)
            place.mkdir(parents=True, exist_ok=True)
            shutil.copy(kernel, place)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("installed")


@pytest.fixture(scope="module")
def patchwatch(home):
    """Runs the command from a wheel that was built from this checkout's git URL."""
    program("git")
    pip("wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", home, f"git+{ROOT.as_uri()}")
    pip("install", "--no-deps", "--no-index", "--no-compile", "--target", home / "site", *home.glob("*.whl"))
    (borrowed := home / "borrowed").mkdir()
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if entry.name not in _ABSENT:
            (borrowed / entry.name).symlink_to(entry)
    paths = [str(home / "site"), str(borrowed)]
    start = f"import sys; sys.path += {paths!r}; from patchwatch.__main__ import main; main()"
    # Root writes anywhere, so a file where each cache directory would go stands in for read-only.
    for package in {path.parent for path in (home / "site").rglob("*.py")}:
        (package / "__pycache__").touch()
    lend_kernels(home)
    environment = {**os.environ, "HOME": str(home), "XDG_CACHE_HOME": str(home / "cache")}

    def call(*arguments):
        command = [sys.executable, "-I", "-S", "-c", start, *arguments]
        return subprocess.run(command, cwd=home, env=environment, capture_output=True, text=True, check=False)

    return call


def test_analyze(patchwatch, home, tmp_path):
    np.savetxt(tmp_path / "ecg.csv", steady_ecg(70), "%.3f", header="ecg_mV", comments="")
    done = patchwatch("analyze", tmp_path / "ecg.csv", "--rate", str(RATE_HZ), "--json", "--report", tmp_path)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert result["grade"]["label"] == "clean"
    assert result["windows"][-1]["heart_rate_bpm"] == pytest.approx(72, abs=1)
    assert list(tmp_path.glob("*.html"))
    assert list(home.rglob(f"{_WITHHELD}*.nbi"))


def test_training_names_the_missing_extra(patchwatch):
    done = patchwatch("train")
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "`train` extra" in done.stderr


def test_the_data_is_listed_without_its_extra_and_downloading_names_that(patchwatch, tmp_path):
    assert "mitdb" in patchwatch("data", "--list").stdout
    done = patchwatch("data", "mitdb", "--out", tmp_path, "--mirror", "http://127.0.0.1:1")
    assert done.returncode == 2 and "`data` extra" in done.stderr


def test_demo(patchwatch):
    done = patchwatch("demo", "--http-port", "0", "--mqtt-port", "0", "--seconds", "16")
    assert done.returncode == 0, done.stderr
    assert "bpm  usable" in done.stdout
