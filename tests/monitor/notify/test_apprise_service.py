"""Real Apprise against stand-ins for its services, on loopback."""

import asyncio
import io
import logging
import threading

import pytest
from apprise.plugins import discord, pagerduty, slack

from drivers.errors import ConfigError
from monitor.notify import Notifier
from monitor.notify.notifier import listed_destination
from monitor.notify.outbox import DeliveryError
from monitor.notify.settings import DestinationSettings, NotifySettings
from tests.support.receiver import webhook_receiver
from tests.support.statuses import alarm

NAME = "@everyone <!channel> <@1> [a](b) *c*"


@pytest.fixture
def log(caplog):
    """What reaches the root logger, as in a monitor. `caplog` also taps loggers that do not propagate."""
    caplog.set_level(logging.DEBUG)
    logging.getLogger().addHandler(handler := logging.StreamHandler(io.StringIO()))
    yield handler.stream
    logging.getLogger().removeHandler(handler)


def service(url, **settings):
    return listed_destination(
        "chat", DestinationSettings(type="apprise", url=url, **{"timeout_s": 60, **settings})
    )


def gotify(receiver):
    return f"gotify://{receiver.url.split('/')[2]}/hush"


def as_discord(message):
    return 200 if 0 < len(message.get("content", "")) <= 2000 else 400


def as_pagerduty(message):
    event = message["payload"]
    is_whole = message["routing_key"] and event["source"] and 0 < len(event["summary"]) <= 1024
    return 202 if is_whole and event["severity"] in ("critical", "error", "warning", "info") else 400


async def test_discord_gets_text_that_mentions_nobody(monkeypatch):
    with webhook_receiver(as_discord) as receiver:
        monkeypatch.setattr(discord.NotifyDiscord, "notify_url", receiver.url)
        await service("discord://1234/hush").deliver(alarm(wearer=NAME))
    [message] = receiver.messages
    assert not any(markup in message["content"] for markup in ("@everyone", "<@1>", "](", " *c"))
    assert message["content"].replace("\u200b", "").replace("\\", "").startswith(f"{NAME} (p1): Asystole")


async def test_slack_gets_text_that_mentions_nobody(monkeypatch):
    with webhook_receiver(lambda _: 403) as receiver:
        monkeypatch.setattr(slack.NotifySlack, "webhook_url", receiver.url)
        with pytest.raises(DeliveryError, match="status 403"):
            await service("slack://T1/B1/hush").deliver(alarm(wearer=NAME))
    [(_, message)] = receiver.requests
    assert "Asystole" in str(message) and not message["mrkdwn"]
    assert not any(markup in str(message) for markup in ("@everyone", "<!channel>", "<@1>"))


async def test_pagerduty_gets_an_emergency_as_critical(monkeypatch):
    with webhook_receiver(as_pagerduty) as receiver:
        for region in pagerduty.PAGERDUTY_API_LOOKUP:
            monkeypatch.setitem(pagerduty.PAGERDUTY_API_LOOKUP, region, receiver.url)
        for record in (alarm(), alarm(state="acknowledged")):
            await service("pagerduty://key@hush/monitor/ecg").deliver(record)
    assert [message["payload"]["severity"] for _, message in receiver.requests] == ["critical", "info"]


@pytest.mark.parametrize(("status", "is_retried"), [(400, False), (401, True), (307, True)])
async def test_a_refusal_is_named_without_the_url(log, monkeypatch, status, is_retried):
    with webhook_receiver(lambda _: status) as receiver, pytest.raises(DeliveryError) as caught:
        monkeypatch.setattr(discord.NotifyDiscord, "notify_url", receiver.url)
        await service("discord://1234/hush").deliver(alarm())
    assert f"status {status}" in str(caught.value) and caught.value.retry == is_retried
    assert len(receiver.requests) == 1 and "hush" not in log.getvalue() + str(caught.value)


def test_a_url_that_apprise_cannot_use_stops_the_start_and_is_not_quoted(log):
    with pytest.raises(ConfigError, match=r"destinations\[chat\].url") as caught:
        service("pigeon://hush")
    assert "hush" not in log.getvalue() + str(caught.value)


async def test_a_slow_service_delays_no_other_and_gets_its_message_once():
    released = threading.Event()
    with webhook_receiver(lambda _: released.wait(90) and 200) as slow, webhook_receiver() as quick:
        listed = [
            {"type": "apprise", "url": gotify(slow) + "?rto=90", "timeout_s": 0.05},
            {"type": "apprise", "url": gotify(quick), "timeout_s": 60},
        ]
        notifier = Notifier(NotifySettings(destinations=listed))
        running = asyncio.create_task(notifier.run())
        for outgoing in notifier.address(alarm()):
            notifier.post(outgoing)
        while not (quick.messages and notifier.problems):  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        assert notifier.problems == ("Alarms cannot be sent by apprise-1: no answer within 0.05 s.",)
        released.set()
        await notifier.flush(60)
        running.cancel()
    assert slow.messages == quick.messages and not notifier.problems
