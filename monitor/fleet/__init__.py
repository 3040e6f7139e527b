"""Many monitors that share the devices through NATS JetStream. Needs the `fleet` extra."""

import importlib.util

from drivers.errors import ConfigError


def require_extra() -> None:
    if importlib.util.find_spec("nats") is None:
        raise ConfigError("a fleet needs the `fleet` extra: run `pip install '.[fleet]'` in the checkout")
