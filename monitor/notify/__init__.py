"""Alarms on their way out, by MQTT, to webhooks, to ntfy and through Apprise."""

from monitor.notify.notifier import Notifier

__all__ = ["Notifier"]
