import asyncio
import json
import logging
import threading
from contextlib import asynccontextmanager

import aiomqtt
import pytest
from pydantic import ValidationError

from drivers.errors import ConfigError
from drivers.transports.mqtt.settings import MqttSettings
from monitor.model.outgoing import OutgoingAlarm
from monitor.notify import Notifier
from monitor.notify.settings import NotifySettings
from tests.support.mosquitto import Mosquitto
from tests.support.receiver import webhook_receiver
from tests.support.statuses import alarm
from tests.support.system import free_port, wait_for


@asynccontextmanager
async def notifying(broker=None, **settings):
    notifier = Notifier(NotifySettings(**settings), broker)
    task = asyncio.create_task(notifier.run())
    yield notifier
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task


def send(notifier, record, **options):
    for outgoing in notifier.address(record):
        notifier.post(outgoing, **options)


async def until(condition):
    await asyncio.to_thread(wait_for, condition)


def changes(messages):
    return [(message["device"], message["kind"], message["state"]) for message in messages]


async def test_the_message_and_its_headers():
    with webhook_receiver() as receiver:
        async with notifying(webhook={"url": receiver.url, "token": "s3cret"}) as notifier:
            send(notifier, alarm())
            await notifier.flush(60)
    [(headers, message)] = receiver.requests
    assert (headers["Authorization"], headers["Idempotency-Key"]) == ("Bearer s3cret", "p1-asystole:raised")
    assert message == {
        "v": 1,
        "id": "p1-asystole",
        "device": "p1",
        "session_id": "p1-session",
        "kind": "asystole",
        "category": "rhythm",
        "state": "raised",
        "detail": "No QRS complex for 4 s",
        "text": "p1: asystole raised. No QRS complex for 4 s",
        "start_s": 61.0,
        "end_s": None,
        "raised_at_s": 1_800_000_000.0,
        "acknowledged_at_s": None,
        "cleared_at_s": None,
        "reason": None,
        "late": False,
        "repeat": 0,
        "wearer": None,
        "team": None,
        "test": False,
    }


@pytest.mark.parametrize(
    ("changes", "key", "text"),
    [
        ({"repeat": 2}, "raised:2", "p1: asystole raised again. No QRS complex for 4 s"),
        ({"late": True}, "raised", "p1: asystole raised (found late). No QRS complex for 4 s"),
        ({"state": "cleared", "reason": "removed"}, "cleared", "p1: asystole cleared (removed)"),
        ({"state": "cleared", "wearer": "Åsa", "team": "B"}, "cleared", "Åsa (B, p1): asystole cleared"),
    ],
)
async def test_a_message_says_who_and_why_and_a_reminder_is_no_retry(changes, key, text):
    with webhook_receiver() as receiver:
        async with notifying(webhook={"url": receiver.url}) as notifier:
            send(notifier, alarm(**changes))
            await notifier.flush(60)
    [(headers, message)] = receiver.requests
    assert (headers["Idempotency-Key"], message["text"]) == (f"p1-asystole:{key}", text)
    assert message.items() >= changes.items()


async def test_each_destination_settles_its_own_message_and_a_stop_settles_none():
    settled = []
    with webhook_receiver() as receiver:
        absent = MqttSettings(url=f"mqtt://127.0.0.1:{free_port()}")
        async with notifying(absent, webhook={"url": receiver.url}, kinds=["asystole"]) as notifier:
            assert not notifier.address(alarm("lead_off"))
            for outgoing in (OutgoingAlarm(alarm(), "pigeon"), *notifier.address(alarm())):
                notifier.post(outgoing, settled.append)
            await until(lambda: notifier.problems and len(settled) == 2)
    assert [outgoing.destination for outgoing in settled] == ["pigeon", "webhook"]


async def test_a_message_that_is_no_longer_wanted_is_not_tried_again():
    with webhook_receiver(lambda _: 500) as receiver:
        async with notifying(webhook={"url": receiver.url}) as notifier:
            send(notifier, alarm(), is_wanted=lambda: not receiver.requests)
            await notifier.flush(60)
    assert (len(receiver.requests), notifier.dropped) == (1, {"notify_webhook": 0})


async def test_an_outage_is_reported_without_secrets_and_mended_in_order(caplog):
    caplog.set_level(logging.DEBUG)
    port = free_port()
    webhook = {"url": f"http://127.0.0.1:{port}/hush1?key=hush2", "token": "hush3"}
    async with notifying(webhook=webhook) as notifier:
        send(notifier, alarm())
        send(notifier, alarm(state="cleared"))
        await until(lambda: notifier.problems)
        assert "no connection" in caplog.text
        assert "hush" not in caplog.text + str(notifier.problems) + repr(NotifySettings(webhook=webhook))
        with webhook_receiver(port=port) as receiver:
            await notifier.flush(60)
    assert [message["state"] for message in receiver.messages] == ["raised", "cleared"]
    assert (notifier.problems, notifier.dropped) == ((), {"notify_webhook": 0})


async def test_a_flood_of_technical_alarms_neither_delays_nor_pushes_out_an_emergency():
    with webhook_receiver() as receiver:
        async with notifying(webhook={"url": receiver.url}, queue_size=3) as notifier:
            for number in range(10):
                send(notifier, alarm("asystole" if number == 4 else "no_data", f"p{number}"))
            await notifier.flush(60)
    assert [message["device"] for message in receiver.messages] == ["p4", "p8", "p9"]
    assert notifier.dropped == {"notify_webhook": 7}


@pytest.mark.parametrize(
    ("status", "retry_for_s", "dropped"), [(500, 3600, 0), (307, 3600, 0), (400, 3600, 1), (500, 0, 1)]
)
async def test_a_message_that_is_refused_holds_up_no_other(status, retry_for_s, dropped):
    with webhook_receiver(lambda message: status if message["device"] == "bad" else 200) as receiver:
        async with notifying(webhook={"url": receiver.url}, retry_for_s=retry_for_s) as notifier:
            send(notifier, alarm(device="bad"))
            send(notifier, alarm("low_battery"))
            await until(lambda: receiver.messages)
    assert [message["device"] for _, message in receiver.requests[:2]] == ["bad", "p1"]
    assert notifier.dropped == {"notify_webhook": dropped}


async def test_a_webhook_that_hangs_does_not_hold_up_the_broker(tmp_path):
    released = threading.Event()
    with Mosquitto(tmp_path) as broker, webhook_receiver(lambda _: released.wait(90) and 200) as receiver:
        async with (
            aiomqtt.Client("127.0.0.1", broker.port) as listener,
            notifying(
                MqttSettings(url=broker.url), webhook={"url": receiver.url, "timeout_s": 60}
            ) as notifier,
        ):
            await listener.subscribe("patchwatch/+/alarm", qos=1)
            send(notifier, alarm())
            message = await anext(listener.messages)
            assert not receiver.messages
            released.set()
            await notifier.flush(60)
    assert (message.topic.value, message.qos) == ("patchwatch/p1/alarm", 1)
    assert [json.loads(message.payload)] == receiver.messages


async def test_an_alarm_raised_while_the_broker_is_down_arrives_after_its_restart(tmp_path):
    with Mosquitto(tmp_path, "persistence true", f"persistence_location {tmp_path}/") as broker:
        pager = {"identifier": "pager", "clean_session": False}
        async with aiomqtt.Client("127.0.0.1", broker.port, **pager) as listener:
            await listener.subscribe("patchwatch/+/alarm", qos=1)
        async with notifying(mqtt={"broker": {"url": broker.url}}) as notifier:
            send(notifier, alarm())
            await notifier.flush(60)
            broker.stop()
            send(notifier, alarm(state="cleared"))
            await until(lambda: notifier.problems)
            broker.start()
            await notifier.flush(60)
        async with aiomqtt.Client("127.0.0.1", broker.port, **pager) as listener:
            states = [json.loads((await anext(listener.messages)).payload)["state"] for _ in range(2)]
    assert states == ["raised", "cleared"]


def test_mqtt_can_be_turned_off():
    assert Notifier(NotifySettings(), MqttSettings()).dropped == {"notify_mqtt": 0}
    assert Notifier(NotifySettings(mqtt={"enabled": False}), MqttSettings()).dropped == {}


@pytest.mark.parametrize("url", ["hush", "ftp://127.0.0.1/hush", "http://127.0.0.1:hush/", "http:///hush"])
def test_a_wrong_address_is_refused_without_quoting_it(url):
    with pytest.raises(ValidationError, match="must be an address") as caught:
        NotifySettings(webhook={"url": url})
    assert "hush" not in str(caught.value)


def test_a_missing_certificate_stops_the_start(tmp_path):
    with pytest.raises(ConfigError, match="ca_file"):
        Notifier(NotifySettings(webhook={"url": "https://127.0.0.1/", "ca_file": tmp_path / "none.pem"}))


async def test_a_pause_that_the_receiver_asks_for_holds_back_all_but_a_new_emergency():
    def answer(message):
        return 429 if message["kind"] == "lead_off" else 200

    with webhook_receiver(answer, headers={"Retry-After": "200"}) as receiver:
        async with notifying(webhook={"url": receiver.url}) as notifier:
            send(notifier, alarm("lead_off"))
            send(notifier, alarm("low_battery"))
            await until(lambda: notifier.problems)
            await asyncio.sleep(0.8)  # past the usual retry
            send(notifier, alarm())
            await until(lambda: receiver.messages)
    assert [message["kind"] for _, message in receiver.requests] == ["lead_off", "asystole"]


async def test_a_broker_that_forbids_the_alarm_topic_is_a_problem(tmp_path):
    (acl := tmp_path / "acl").write_text("topic read patchwatch/#\n")
    with Mosquitto(tmp_path, f"acl_file {acl}") as broker:
        async with notifying(MqttSettings(url=broker.url)) as notifier:
            send(notifier, alarm())
            await until(lambda: notifier.problems)
    assert "let this user write patchwatch/+/alarm" in notifier.problems[0]


HOOK = {"type": "webhook", "url": "http://127.0.0.1/hush"}


@pytest.mark.parametrize(
    ("record", "names"),
    [
        (alarm(), ["webhook"]),
        (alarm(team="NORD-ÖST"), ["webhook", "webhook-1"]),
        (alarm(team="2"), ["webhook", "webhook-1"]),
        (alarm("lead_off", team="2"), ["attendant"]),
    ],
)
def test_destinations_are_chosen_by_team_and_kind(record, names):
    listed = [{**HOOK, "teams": ["Nord-Öst", 2]}, {**HOOK, "name": "attendant", "kinds": ["lead_off"]}]
    settings = NotifySettings(webhook={"url": HOOK["url"]}, kinds=["asystole"], destinations=listed)
    assert [each.destination for each in Notifier(settings).address(record)] == names


@pytest.mark.parametrize(
    ("listed", "cure"),
    [
        ([{**HOOK, "url": "discord://hush"}], "must be an address"),
        ([{"type": "ntfy", "url": "http://hush:2586/"}], "address of a topic"),
        ([{**HOOK, "type": "apprise", "token": "hush"}], "remove token"),
        ([{**HOOK, "teams": []}], "no alarm through"),
        ([{**HOOK, "name": "a"}, {**HOOK, "name": "a"}], "name of its own"),
        ([{**HOOK, "name": "mqtt"}], "name of its own"),
    ],
)
def test_a_wrong_destination_is_refused_with_its_cure(listed, cure):
    with pytest.raises(ValidationError, match=cure) as caught:
        NotifySettings(destinations=listed)
    assert "hush" not in str(caught.value)
