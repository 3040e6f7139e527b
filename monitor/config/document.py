"""A YAML file, however an editor saved it, as plain values with the line of each.

A scalar stays text until its key's type is known, so a device `007` or a password `no` is read as written.
"""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

from drivers.errors import ConfigError

Place = tuple[str | int, ...]

_MARKED_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LARGEST_BYTES = 4 << 20
_MOST_VALUES = 500_000  # aliases can multiply a small file
_NOT_UTF8 = "\ufffd"
_CURLY_QUOTES = "“”‘’„"
_NULL, _MERGE = "tag:yaml.org,2002:null", "tag:yaml.org,2002:merge"


class Document:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._lines: dict[Place, int] = {}
        self._count = 0
        text = _read_text(path)
        try:
            roots = [node for node in yaml.compose_all(text, yaml.SafeLoader) if node.tag != _NULL]
            self.values: dict[str, Any] = self._plain(roots[0], ()) if roots else {}
        except yaml.YAMLError as error:
            raise ConfigError(f"{path}{_explain_syntax(error, text)}") from None
        except RecursionError:
            raise self.error((), "it is nested too deeply, or an alias refers to itself") from None
        if len(roots) > 1:
            raise self.error((), "it holds several YAML documents: remove the `---` between them")
        if not isinstance(self.values, dict):
            raise self.error((), "expected lines of `key: value`, such as `data_dir: ./patchwatch-data`")

    def error(self, place: Place, problem: str) -> ConfigError:
        line = next((self._lines[place[:n]] for n in range(len(place), 0, -1) if place[:n] in self._lines), 0)
        where = f"{self.path}, line {line}" if line else str(self.path)
        return ConfigError(" ".join(": ".join(filter(None, (where, spell(place), problem))).splitlines()))

    def _plain(self, node: yaml.Node, place: Place) -> Any:
        self._count += 1
        if self._count > _MOST_VALUES:
            raise self.error((), "its aliases expand to too many values")
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, place)
        if isinstance(node, yaml.SequenceNode):
            items = [item for item in node.value if item.tag != _NULL]
            self._lines.update({(*place, n): item.start_mark.line + 1 for n, item in enumerate(items)})
            return [self._plain(item, (*place, n)) for n, item in enumerate(items)]
        if node.tag.startswith("!"):
            raise self.error(place, "a value that begins with ! needs quotes; for a variable write ${NAME}")
        if _NOT_UTF8 in node.value:
            raise self.error(place, "this text is not UTF-8: save the file as UTF-8")
        if "\0" in node.value:
            raise self.error(place, "it holds a control character: put backslashes between single quotes")
        if not getattr(node, "style", None):
            if node.value[:1] in tuple(_CURLY_QUOTES):
                raise self.error(place, 'YAML does not know curly quotes: use straight ones (")')
            return node.value.strip()
        return node.value

    def _mapping(self, node: yaml.MappingNode, place: Place) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key_node, value_node in node.value:
            if key_node.tag == _MERGE:
                value = self._plain(value_node, place)
                for part in value if isinstance(value, list) else [value]:
                    if not isinstance(part, dict):
                        raise self.error(place, "`<<` needs a section to merge")
                    merged = {**part, **merged}
                continue
            if not isinstance(key := self._plain(key_node, place), str):
                raise self.error(place, "a key must be a plain word")
            self._lines[*place, key] = key_node.start_mark.line + 1
            if key in own:
                raise self.error((*place, key), "this key is given twice: keep one")
            own[key] = None if value_node.tag == _NULL else self._plain(value_node, (*place, key))
        return {**merged, **own}


def spell(place: Place) -> str:
    return "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in place).removeprefix(".")


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"cannot read the configuration {path}: {error.strerror}") from None
    if len(data) > _LARGEST_BYTES:
        raise ConfigError(f"{path} is too large to be a configuration")
    unmarked = "utf-16-be" if data[:1] == b"\0" else "utf-16-le" if data[1:2] == b"\0" else "utf-8"
    encoding = next((name for mark, name in _MARKED_ENCODINGS if data.startswith(mark)), unmarked)
    # A legacy code page does no harm in a comment; in a value it is refused.
    lines = re.split(r"\r\n|\r|\n", data.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a"))
    return "\n".join(_tidy(line) for line in lines)


def _tidy(line: str) -> str:
    """Undo what pasting from a web page does to spaces. Quoted text is left alone."""
    before, *rest = re.split(r"""(["'])""", line.rstrip(" \t\xa0"), maxsplit=1)
    return re.sub(r"(?<=\S)\t+", " ", before.replace("\xa0", " ")) + "".join(rest)


def _explain_syntax(error: yaml.YAMLError, text: str) -> str:
    """Never with the line's own text, which may hold a secret."""
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        return ": this is not a text file"
    number = error.problem_mark.line
    line = (text.split("\n")[number:] or [""])[0]
    if re.match(r" *\t", line):
        problem = "YAML does not allow tabs: indent with spaces"
    elif line.lstrip().startswith("```"):
        problem = "remove this ``` line, which came with the text from a web page"
    elif re.search(r"""[{\[].*(?<!["'])\$\{""", line):
        problem = 'within braces a variable needs quotes: "${NAME}"'
    elif "escape" in str(error.problem):
        problem = "a backslash between double quotes is an escape: use single quotes"
    else:
        cause = "a value that begins with * needs quotes" if "alias" in str(error.problem) else error.problem
        problem = f"not valid YAML ({cause}): check the indentation, colons and quotes"
    return f", line {number + 1}: {problem}"
