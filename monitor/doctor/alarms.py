"""A test alarm to each destination, by the way that a real one takes."""

import time

from drivers.errors import InputError
from drivers.transports.mqtt.settings import MqttSettings
from monitor.config import Config
from monitor.doctor.finding import Finding
from monitor.doctor.sources import joined
from monitor.notify.message import trial_alarm
from monitor.notify.mqtt import OtherBroker
from monitor.notify.notifier import listed_destination
from monitor.notify.outbox import DeliveryError, Destination
from monitor.notify.settings import WebhookSettings
from monitor.notify.webhook import Webhook
from monitor.web.acknowledge_link import AcknowledgeLinks


async def by_webhook(settings: WebhookSettings) -> Finding:
    return await _try(Webhook(settings))


async def by_destination(config: Config, name: str) -> Finding:
    """At once, whatever its teams, kinds and `after_s`."""
    links = AcknowledgeLinks(config.http, config.notify.monitor_url)
    return await _try(listed_destination(name, config.notify.named_destinations[name], links.make))


async def by_mqtt(config: Config, *, is_running: bool) -> Finding:
    if config.notify.mqtt.broker:
        return await _try(OtherBroker(config.notify.mqtt.broker))
    source = next(each for each in config.sources if each.type == "mqtt" or each.type == "nats")
    if not isinstance(source, MqttSettings):
        async with joined(source) as cluster:
            from monitor.fleet.alarm_topic import AlarmTopic

            return await _try(AlarmTopic(cluster))
    if source.embedded and not is_running:
        # A stand-in broker would confirm the samples of any patch that is on, and lose them.
        return Finding("skip", "the monitor is the broker: start it, and run this again beside it")
    if source.embedded:  # it would count a try of MQTT 5 as a bad packet
        source = source.model_copy(update={"mqtt_version": "3.1.1"})
    try:
        return await _try(OtherBroker(source))
    except InputError:
        if not (source.embedded and source.tls and source.tls.ca_file):
            raise
        return Finding(
            "warn", "not tried: a test, unlike a real alarm, needs tls.ca_file to sign tls.cert_file"
        )


async def _try(destination: Destination) -> Finding:
    try:
        for record in trial_alarm(time.time()):
            await destination.deliver(record)
    except DeliveryError as error:
        raise InputError(str(error)) from None
    finally:
        await destination.close()
    return Finding("ok", "it was taken; see that a message that begins with TEST has reached your pager")
