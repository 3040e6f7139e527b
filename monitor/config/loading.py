"""From a file to a `Config`: variables, defaults, paths, and one clear line for what is wrong."""

import os
import re
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from monitor.config.document import Document, Place
from monitor.config.mistakes import explain
from monitor.config.sections import Config

_VARIABLE = re.compile(r"\$(\$?)\{([A-Za-z_]\w*)(?::-([^}]*))?\}")


def load_config(path: Path | None) -> Config:
    """Raises ConfigError. A relative path in the file starts at the file's own directory."""
    if path is None:
        return Config()
    document = Document(path)
    config = _validate(document, document.values)
    if config.model_dir is not None and not config.model_dir.is_dir():
        raise document.error(
            ("model_dir",), f"no directory {config.model_dir}: `patchwatch train` writes one"
        )
    return config


def load_data_dir(path: Path | None) -> Path:
    """Only this key is read, so that listing sessions needs none of the monitor's secrets."""
    if path is None:
        return Config().data_dir
    document = Document(path)
    others = Config.model_fields.keys() - {"data_dir"}
    return _validate(document, {k: v for k, v in document.values.items() if k not in others}).data_dir


def _validate(document: Document, values: dict[str, Any]) -> Config:
    try:
        config = Config.model_validate(_expanded(document, values, ()))
    except ValidationError as error:
        raise document.error(*explain(error)) from None
    anchored: Config = _anchored(config, document.path.absolute().parent)
    return anchored


def _expanded(document: Document, value: Any, place: Place) -> Any:
    """With variables filled in, and without keys left empty, which so keep their defaults."""

    def fill(match: re.Match[str]) -> str:
        escaped, name, default = match.groups()
        if escaped:
            return match[0][1:]
        if (found := os.environ.get(name) or default) is None:
            raise document.error(place, f"the environment variable {name} is empty or not set")
        return found

    if isinstance(value, dict):
        return {k: _expanded(document, v, (*place, k)) for k, v in value.items() if v is not None}
    if isinstance(value, list):
        return [_expanded(document, item, (*place, n)) for n, item in enumerate(value)]
    return _VARIABLE.sub(fill, value)


def _anchored(value: Any, directory: Path) -> Any:
    if isinstance(value, Path):
        return directory / os.path.expanduser(value)  # noqa: PTH111 (Path's raises on an unknown user)
    if isinstance(value, tuple):
        return tuple(_anchored(item, directory) for item in value)
    if isinstance(value, BaseModel):
        return value.model_copy(
            update={name: _anchored(getattr(value, name), directory) for name in value.model_fields_set}
        )
    return value
