"""The monitor's configuration: its keys, and reading them from a YAML file."""

from monitor.config.loading import load_config
from monitor.config.sections import Config

__all__ = ["Config", "load_config"]
