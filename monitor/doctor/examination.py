"""Which checks a configuration calls for, and in which order."""

import inspect
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from functools import partial

from drivers.errors import PatchwatchError
from drivers.transports.mqtt.settings import MqttSettings
from monitor.config import Config
from monitor.doctor import alarms, computer, sources
from monitor.doctor.finding import Finding
from monitor.live.notifying import setup_warnings
from monitor.store.database import is_locked

_Check = Callable[[], Finding | Awaitable[Finding]]


async def examine(config: Config, *, sends_alarm: bool) -> AsyncIterator[tuple[str, Finding]]:
    """Each subject with its finding, as soon as that is known."""
    for subject, check in _checks(config, sends_alarm=sends_alarm):
        try:
            found = check()
            yield subject, await found if inspect.isawaitable(found) else found
        except PatchwatchError as error:
            yield subject, Finding("FAIL", str(error))


def _checks(config: Config, *, sends_alarm: bool) -> Iterator[tuple[str, _Check]]:
    is_running = is_locked(config.data_dir)
    if not any(source.type == "nats" for source in config.sources):
        yield "store", partial(computer.store, config.data_dir, is_running=is_running)
        yield "disk", partial(computer.disk, config.data_dir)
    yield "open files", partial(computer.file_limit, config)
    yield "dashboard", partial(computer.dashboard, config.http, is_running=is_running)
    for source in config.sources:
        match source.type:
            case "mqtt" if source.embedded:
                yield f"broker {source.url}", partial(sources.own_broker, source, is_running=is_running)
            case "mqtt":
                yield f"broker {source.url}", partial(sources.other_broker, source)
            case "ble":
                yield f"Bluetooth, {source.device}", partial(sources.bluetooth, source)
            case "serial":
                yield f"serial port, {source.device}", partial(sources.serial_port, source)
            case "replay":
                yield f"recording, {source.device}", partial(sources.recording, source)
            case "nats":
                yield "fleet", partial(sources.fleet, source)
    for kind, subject in (("ble", "Bluetooth"), ("serial", "serial ports")):
        if not any(source.type == kind for source in config.sources):
            yield subject, lambda: Finding("skip", "no source needs it; `patchwatch scan` finds devices")
    if not sends_alarm:
        yield "test alarm", lambda: Finding("skip", "as asked")
    else:
        has_broker = any(isinstance(each, MqttSettings) or each.type == "nats" for each in config.sources)
        by_mqtt = config.notify.mqtt.enabled and (has_broker or config.notify.mqtt.broker)
        if by_mqtt:
            yield "test alarm by mqtt", partial(alarms.by_mqtt, config, is_running=is_running)
        if config.notify.webhook:
            yield "test alarm by webhook", partial(alarms.by_webhook, config.notify.webhook)
        for name in config.notify.named_destinations:
            yield f"test alarm by {name}", partial(alarms.by_destination, config, name)
        if not (by_mqtt or config.notify.webhook or config.notify.destinations):
            yield "test alarm", lambda: Finding("warn", "no alarm is sent anywhere: set notify.webhook")
    for subject, warning in setup_warnings(config):
        yield subject, partial(Finding, "warn", warning)
    yield "analysis", partial(computer.analysis, config)
