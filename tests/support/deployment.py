"""What surrounds a deployed monitor: the files of deploy/, other programs, patches and a pager."""

import json
import subprocess
import threading
from contextlib import contextmanager
from pathlib import Path

import paho.mqtt.client as paho

from firmware_sim.mqtt import Broker, Publisher

DEPLOY = Path(__file__).parents[2] / "deploy"


def adapted(path, changes):
    text = path.read_text()
    for old, new in changes.items():
        text = text.replace(old, str(new))
    return text


@contextmanager
def running(log, *command, env=None):
    with log.open("w") as output, subprocess.Popen(command, stdout=output, stderr=output, env=env) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def playing(port, patches, speed=1):
    publisher, stop = Publisher(Broker("127.0.0.1", port)), threading.Event()
    publisher.connect()
    thread = threading.Thread(target=publisher.play, args=(patches, stop, speed))
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
        publisher.close()


@contextmanager
def pager(port, login=None, tls=None):
    """Yields the QoS and content of each alarm message."""
    messages, client, subscribed = [], paho.Client(paho.CallbackAPIVersion.VERSION2), threading.Event()
    client.on_message = lambda _client, _data, message: messages.append(
        (message.qos, json.loads(message.payload))
    )
    client.on_subscribe = lambda *_: subscribed.set()
    if login:
        client.username_pw_set(*login)
        client.tls_set_context(tls)
    client.connect("127.0.0.1", port)
    client.subscribe("patchwatch/+/alarm", 1)
    client.loop_start()
    try:
        assert subscribed.wait(90)
        yield messages
    finally:
        client.disconnect()
        client.loop_stop()
