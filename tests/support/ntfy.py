"""A real ntfy server on loopback, set up as the manual says, and a phone that subscribes to it."""

import json
import os
import re
import subprocess
from contextlib import contextmanager

import requests

from tests.support.deployment import DEPLOY, adapted, running
from tests.support.system import free_port, program, wait_for

_PASSWORD = "a password"


def direct(method, url, **options):
    with requests.Session() as session:
        session.trust_env = False
        return session.request(method, url, timeout=90, **options)


class NtfyServer:
    def __init__(self, directory):
        self._directory, port = directory, free_port()
        self.url = f"http://127.0.0.1:{port}"
        changes = {'":2586"': f"127.0.0.1:{port}", "file: ntfy-": f"file: {directory}/ntfy-"}
        (directory / "server.yml").write_text(adapted(DEPLOY / "ntfy" / "server.yml", changes))
        self.token = None

    def add_users(self):
        for user, right in (("monitor", "write-only"), ("phone", "read-only")):
            self._manage("user", "add", user)
            self._manage("access", user, "*", right)
        self.token = re.search(r"tk_\w+", self._manage("token", "add", "monitor"))[0]

    def destination(self, topic, **more):
        return {"type": "ntfy", "url": f"{self.url}/{topic}", "token": self.token, **more}

    def notifications(self, topic):
        """All that a phone has been shown so far."""
        reply = direct("GET", f"{self.url}/{topic}/json?poll=1", auth=("phone", _PASSWORD))
        reply.raise_for_status()
        return [json.loads(line) for line in reply.content.splitlines()]

    @contextmanager
    def subscribed(self, topic):
        """Yields the notifications as they come, over one lasting connection."""
        url = f"{self.url}/{topic}/json?since=all"
        with direct("GET", url, auth=("phone", _PASSWORD), stream=True) as reply:
            events = map(json.loads, reply.iter_lines())
            yield (event for event in events if event["event"] == "message")

    def is_up(self):
        try:
            return direct("GET", f"{self.url}/v1/health").ok
        except requests.ConnectionError:
            return False

    def _manage(self, command, *arguments):
        done = subprocess.run(
            [program("ntfy"), command, "-c", "server.yml", *arguments],
            cwd=self._directory,
            env={**os.environ, "NTFY_PASSWORD": _PASSWORD},
            capture_output=True,
            text=True,
            check=True,
        )
        return done.stdout + done.stderr


@contextmanager
def ntfy_server(directory):
    server = NtfyServer(directory)
    with running(directory / "ntfy.log", program("ntfy"), "serve", "-c", directory / "server.yml"):
        wait_for(server.is_up, what="ntfy")
        server.add_users()
        yield server


def press(notification):
    """What the app does for the notification's button."""
    [button] = notification["actions"]
    return direct(button["method"], button["url"])
