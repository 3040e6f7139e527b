"""`patchwatch cluster`: three NATS servers, some workers and simulated patches, all on loopback."""

import contextlib
import shlex
import signal
import sys
import tempfile
import threading
import time
import urllib.request
from collections.abc import Sequence
from pathlib import Path

import click

from drivers.errors import InputError
from monitor.cli.ports import free_ports
from monitor.fleet import require_extra
from monitor.fleet.local_cluster import HOST, Child, LocalCluster
from monitor.live import output

_SERVERS = 3
_PORT = click.IntRange(0, 65500)
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@click.command()
@click.option("--workers", type=click.IntRange(1, 16), default=3, show_default=True, metavar="N")
@click.option(
    "--patches", type=click.IntRange(0, 2000), default=12, show_default=True, metavar="N", help="Simulated."
)
@click.option(
    "--http-port", type=_PORT, metavar="PORT", help="The first worker's.  [default: 9180, or any free one]"
)
@click.option(
    "--mqtt-port", type=_PORT, metavar="PORT", help="The first server's.  [default: 1883, or any free one]"
)
@click.option(
    "--data-dir",
    type=click.Path(path_type=Path, file_okay=False),
    metavar="DIR",
    help="Keep the streams and logs here.  [default: they are deleted at the end]",
)
@click.option("--seconds", type=click.IntRange(1), metavar="S", help="End after this long.")
def command(
    workers: int,
    patches: int,
    http_port: int | None,
    mqtt_port: int | None,
    data_dir: Path | None,
    seconds: int | None,
) -> None:
    """Try a fleet on this computer: three NATS servers, workers and simulated patches, on loopback.

    Kill a worker or a server by the process id shown, and watch the others carry on. Ctrl-C ends it.
    """
    require_extra()
    output.stop_blocking()
    stop = threading.Event()
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if number := getattr(signal, name, None):
            signal.signal(number, lambda *_: stop.set())
    with contextlib.ExitStack() as stack:
        directory = data_dir or Path(
            stack.enter_context(tempfile.TemporaryDirectory(prefix="patchwatch-fleet-"))
        )
        with contextlib.ExitStack() as probes:
            http_ports = free_ports("--http-port", http_port, workers, probes)
            mqtt_ports = free_ports("--mqtt-port", mqtt_port, _SERVERS, probes)
        cluster = stack.enter_context(LocalCluster(directory, servers=_SERVERS, mqtt_ports=mqtt_ports))
        for port in http_ports:
            cluster.add_worker(http_port=port)
        click.echo(f"Starting; the logs are in {cluster.directory}", err=True)
        if not _await_ready(cluster, stop):
            return
        if patches:
            simulate = ["simulate", "-n", str(patches), "--url", f"mqtt://{HOST}:{mqtt_ports[0]}"]
            cluster.add_client("patches", [sys.executable, "-m", "patchwatch", *simulate])
        _describe(cluster)
        _report_deaths([*cluster.servers, *cluster.workers, *cluster.clients], stop, seconds)
        click.echo("Stopping.", err=True)


def _await_ready(cluster: LocalCluster, stop: threading.Event) -> bool:
    waiting = list(cluster.workers)
    while waiting and not stop.wait(0.2):
        for child in [*cluster.servers, *cluster.workers]:
            if not child.alive:
                last_line = child.log.read_text(errors="replace").strip().rpartition("\n")[2]
                raise InputError(f"{child.name} did not start: {last_line}")
        with contextlib.suppress(OSError), _DIRECT.open(f"http://{HOST}:{waiting[0].port}/readyz", timeout=5):
            del waiting[0]
    return not waiting


def _describe(cluster: LocalCluster) -> None:
    for server, url, port in zip(cluster.servers, cluster.urls, cluster.mqtt_ports, strict=True):
        click.echo(f"{server.name}  pid {server.process.pid:<8} mqtt://{HOST}:{port}  {url}")
    for worker in cluster.workers:
        click.echo(f"{worker.name}  pid {worker.process.pid:<8} http://{HOST}:{worker.port}/")
    click.echo(
        "Each worker's dashboard shows the whole fleet. Try `kill -9 PID` on another worker.", err=True
    )
    if cluster.clients:
        click.echo("The patches are connected to server-1, and wait for it if it is killed.", err=True)


def _report_deaths(children: Sequence[Child], stop: threading.Event, seconds: int | None) -> None:
    end_s = time.monotonic() + (seconds or float("inf"))
    while not stop.wait(0.2) and time.monotonic() < end_s:
        for child in children:
            if not child.alive:
                click.echo(f"{child.name} has ended. To bring it back: {shlex.join(child.command)}", err=True)
                children = [other for other in children if other is not child]
