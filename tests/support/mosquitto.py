"""A real Mosquitto on loopback, and a plain publisher."""

import getpass
import socket
import subprocess

import paho.mqtt.client as paho

from tests.support.system import free_port, program, wait_for


class Mosquitto:
    """`with Mosquitto(tmp_path) as broker:` has default settings but for the lines given."""

    def __init__(self, directory, *settings, anonymous=True):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.process = None
        self._log = directory / f"mosquitto-{self.port}.log"
        self._config = directory / f"mosquitto-{self.port}.conf"
        lines = [
            # Started by root it would change to a user who cannot read the test's directory.
            f"user {getpass.getuser()}",
            f"listener {self.port} 127.0.0.1",
            f"allow_anonymous {str(anonymous).lower()}",
            *settings,
        ]
        self._config.write_text("\n".join(lines) + "\n")

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(
                [program("mosquitto"), "-c", self._config], stdout=log, stderr=log
            )
        wait_for(self._listens, what="Mosquitto")

    def stop(self):
        self.process.terminate()
        self.process.wait(30)

    def log(self):
        return self._log.read_text()

    def publish(self, messages):
        publish(self.port, messages)

    def _listens(self):
        assert self.process.poll() is None, self.log()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


def publish(port, messages, *, login=None, tls=None, retain=False):
    """Send (device, payload) pairs at QoS 1, as fast as the broker takes them, and wait until it has."""
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    if login:
        client.username_pw_set(*login)
    if tls:
        client.tls_set_context(tls)
    client.connect("127.0.0.1", port)
    client.loop_start()
    try:
        wait_for(client.is_connected, what="the publisher's connection")
        sent = [client.publish(f"patchwatch/{name}/ecg", data, 1, retain) for name, data in messages]
        for message in sent:
            message.wait_for_publish(90)
            assert message.is_published()
    finally:
        client.disconnect()
        client.loop_stop()
