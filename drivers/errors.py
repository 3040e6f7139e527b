"""Errors that are a user's to mend. Each message names the cause and the cure, on one line."""


class PatchwatchError(Exception):
    """Base of every error that patchwatch raises on purpose."""


class InputError(PatchwatchError):
    """A recording, message or store cannot be used. Commands exit with 1."""


class ConfigError(PatchwatchError):
    """The call or the configuration is wrong. Commands exit with 2."""
