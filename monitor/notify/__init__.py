"""Alarms on their way out, as MQTT messages and to a webhook."""

from monitor.notify.notifier import Notifier

__all__ = ["Notifier"]
