"""The processes of the load benchmark, on loopback: a default Mosquitto and `patchwatch run`."""

import contextlib
import getpass
import json
import os
import shutil
import socket
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import click
import psutil

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))
_START_S = 300.0  # a first start compiles
_STOP_S = 120.0


@dataclass(frozen=True, slots=True)
class Rig:
    broker: psutil.Popen
    monitor: psutil.Popen
    mqtt_port: int
    http_port: int
    data_dir: Path

    def get(self, path: str) -> bytes:
        with _DIRECT.open(f"http://127.0.0.1:{self.http_port}{path}", timeout=60) as reply:
            return bytes(reply.read())


@contextlib.contextmanager
def running_rig(directory: Path, patches: int) -> Iterator[Rig]:
    mosquitto = shutil.which("mosquitto", path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin")
    if mosquitto is None:
        raise click.ClickException("this benchmark needs Mosquitto: install the package `mosquitto`")
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
        mqtt_port, http_port = one.getsockname()[1], other.getsockname()[1]
    broker_config, monitor_config = directory / "mosquitto.conf", directory / "config.yaml"
    broker_config.write_text(
        f"user {getpass.getuser()}\nlistener {mqtt_port} 127.0.0.1\nallow_anonymous true\n"
    )
    settings = {
        "data_dir": "data",
        "http": {"port": http_port},
        "sources": [{"type": "mqtt", "url": f"mqtt://127.0.0.1:{mqtt_port}"}],
        "limits": {"devices": patches},
    }
    monitor_config.write_text(json.dumps(settings))
    run = [sys.executable, "-m", "patchwatch", "run", "-c", str(monitor_config), "--log-level", "error"]
    with _process([mosquitto, "-c", str(broker_config)], subprocess.DEVNULL) as broker:
        _await(broker, lambda: socket.create_connection(("127.0.0.1", mqtt_port)).close())
        with _process(run, None) as monitor:
            rig = Rig(broker, monitor, mqtt_port, http_port, directory / "data")
            _await(monitor, lambda: rig.get("/readyz"))
            yield rig


@contextlib.contextmanager
def _process(command: list[str], stderr: int | None) -> Iterator[psutil.Popen]:
    process = psutil.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=stderr)
    try:
        yield process
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.terminate()
            try:
                process.wait(_STOP_S)
            except psutil.TimeoutExpired:
                process.kill()


def _await(process: psutil.Popen, attempt: Callable[[], object]) -> None:
    deadline_s = time.monotonic() + _START_S
    while process.poll() is None and time.monotonic() < deadline_s:
        with contextlib.suppress(OSError):
            attempt()
            return
        time.sleep(0.1)
    raise click.ClickException(f"{' '.join(process.args)} did not start")
