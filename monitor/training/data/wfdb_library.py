"""The `wfdb` package, which reads the public data's annotations. It brings pandas, so it is an extra."""

from types import ModuleType

from drivers.errors import ConfigError


def wfdb() -> ModuleType:
    """Imported on first use, so that the sets can be listed without it."""
    try:
        import wfdb as package
    except ModuleNotFoundError as error:
        raise ConfigError(
            f"the public data needs {error.name}: install patchwatch with its `data` extra, "
            'as in `pip install ".[data]"`'
        ) from error
    module: ModuleType = package
    return module
