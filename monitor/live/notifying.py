"""The notifier of a configuration, with links back to the HTTP server of that configuration."""

import logging
from collections.abc import Iterator
from urllib.parse import urlsplit

from drivers.trust import is_loopback
from monitor.alarms.kinds import KINDS
from monitor.config import Config
from monitor.notify.notifier import Broker, Notifier
from monitor.web.acknowledge_link import AcknowledgeLinks

_log = logging.getLogger(__name__)


def build_notifier(config: Config, broker: Broker | None = None) -> Notifier:
    for _, warning in setup_warnings(config):
        _log.warning("%s", warning)
    return Notifier(config.notify, broker, link=AcknowledgeLinks(config.http, config.notify.monitor_url).make)


def setup_warnings(config: Config) -> Iterator[tuple[str, str]]:
    """The ways in which valid settings could leave an emergency unheard or unanswered, by subject."""
    notify = config.notify
    for_everyone = [each.kinds or notify.kinds for each in notify.destinations if each.teams is None]
    for_everyone += [notify.kinds] if notify.webhook else []
    emergencies = (name for name, kind in KINDS.items() if kind.is_emergency)
    if notify.destinations and (unheard := [e for e in emergencies if not any(e in k for k in for_everyone)]):
        yield (
            "destinations",
            (
                f"no destination gets {', '.join(unheard)} of a wearer who is in none of the listed teams: "
                "add one without `teams` and `kinds`"
            ),
        )
    has_button = any(each.type == "ntfy" for each in notify.destinations)
    if has_button and is_loopback(urlsplit(notify.monitor_url or config.http.url).hostname or ""):
        yield (
            "Acknowledge button",
            (
                "ntfy's Acknowledge button works only on this computer: open http.host to the network, "
                "and set notify.monitor_url to the address at which phones reach it"
            ),
        )
