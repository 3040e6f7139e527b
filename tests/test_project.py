"""The files about the project stay true to it."""

import re
import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_the_changelog_begins_with_this_version():
    assert (
        re.findall(r"^## (\d.*)", (ROOT / "CHANGELOG.md").read_text(), re.MULTILINE)[0] == PROJECT["version"]
    )


def test_ci_pins_every_dependency_within_its_range():
    lines = (ROOT / ".ci" / "constraints.txt").read_text().splitlines()[1:]
    pins = {canonicalize_name(name): version for name, version in (line.split("==") for line in lines)}
    waiting = [*PROJECT["dependencies"], "patchwatch[dev]"]
    while waiting:
        needed = Requirement(waiting.pop())
        if needed.name == "patchwatch":
            waiting += [each for extra in needed.extras for each in PROJECT["optional-dependencies"][extra]]
        else:
            pin = pins.get(canonicalize_name(needed.name))
            assert pin and pin in needed.specifier, f"pin {needed} in .ci/constraints.txt"


def test_the_map_of_the_code_names_what_is_there():
    paths = re.findall(r"`(\.?\w+/[\w./]*)`", (ROOT / ".github" / "CONTRIBUTING.md").read_text())
    assert len(paths) > 15
    assert [path for path in paths if not path.startswith(".venv") and not (ROOT / path).exists()] == []
