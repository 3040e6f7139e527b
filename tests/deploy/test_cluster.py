"""The three-node configuration and its worker, with TLS and logins, and `patchwatch cluster`."""

import os
import re
import signal
import ssl
import subprocess
import sys
import urllib.request
from contextlib import ExitStack

import aiomqtt
import psutil
import pytest
import yaml

from monitor.fleet.local_cluster import free_ports
from tests.support.certificates import issue_certificates
from tests.support.deployment import DEPLOY, adapted, pager, running
from tests.support.fleet import nats_server
from tests.support.monitor import running_monitor
from tests.support.mosquitto import publish
from tests.support.patches import payload
from tests.support.system import wait_for

SECRETS = {f"NATS_{user.upper()}_PASSWORD": f"hush-{user}" for user in ("worker", "patch", "pager", "admin")}


def start_nodes(directory, stack):
    """Returns the NATS and the MQTT ports."""
    ports = free_ports(9)
    clients, routes, mqtt = ports[:3], ports[3:6], ports[6:]
    for node in range(3):
        changes = {
            "0.0.0.0:4222": f"127.0.0.1:{clients[node]}",
            "0.0.0.0:6222": f"127.0.0.1:{routes[node]}",
            "0.0.0.0:8883": f"127.0.0.1:{mqtt[node]}",
            **{f"nats-{other + 1}:6222": f"127.0.0.1:{routes[other]}" for other in range(3)},
            "/etc/nats": directory,
            "/var/lib/nats": directory / f"store-{node}",
        }
        config = directory / f"nats-{node}.conf"
        config.write_text(adapted(DEPLOY / "nats/nats-server.conf", changes))
        env = {**SECRETS, "NATS_NAME": f"nats-{node + 1}"}
        stack.enter_context(running(directory / f"nats-{node}.log", nats_server(), "-c", config, env=env))
    return clients, mqtt


async def test_each_login_can_do_its_job_and_no_other(tmp_path):
    tls = ssl.create_default_context(cafile=issue_certificates(tmp_path)["ca_file"])
    with ExitStack() as stack:
        clients, mqtt = start_nodes(tmp_path, stack)
        changes = {f"nats-{node + 1}:4222": f"127.0.0.1:{clients[node]}" for node in range(3)}
        changes |= {"/etc/patchwatch": tmp_path, "partitions: 16": "partitions: 1"}
        sources = yaml.safe_load(adapted(DEPLOY / "nats/worker.yaml", changes))["sources"]
        config = {"sources": sources, "alarms": {"no_data_s": 1}}
        worker = stack.enter_context(running_monitor(tmp_path / "worker", config, env=SECRETS))

        def client(username, password):
            options = {"username": username, "password": password, "tls_context": tls, "timeout": 60}
            return aiomqtt.Client("127.0.0.1", mqtt[0], **options)

        with pager(mqtt[1], ("pager", "hush-pager"), tls) as paged:
            async with client("pager", "hush-pager") as reader:
                await reader.publish("patchwatch/forged/ecg", payload(), 1)
                assert (await reader.subscribe("patchwatch/+/ecg"))[0].is_failure
            publish(mqtt[2], [("p1", payload())], login=("patch", "hush-patch"), tls=tls)
            worker.wait_for(lambda: paged)
        assert (paged[0][1]["device"], paged[0][1]["kind"]) == ("p1", "no_data")
        assert [status["device"] for status in worker.get("/api/v1/devices")["devices"]] == ["p1"]

        async with client("patch", "hush-patch") as patch:
            assert (await patch.subscribe("patchwatch/+/ecg"))[0].is_failure
        for login in [(None, None), ("patch", "wrong"), ("worker", "hush-worker")]:
            with pytest.raises(aiomqtt.MqttError, match="Not authorized"):
                await client(*login).__aenter__()
        assert "hush" not in worker.log()


def test_the_worker_s_configuration_is_valid():
    secrets = {**SECRETS, "PATCHWATCH_TOKEN": "t" * 16, "PATCHWATCH_PASSWORD": "p" * 16}
    command = [sys.executable, "-m", "patchwatch", "run", "--check", "-c", DEPLOY / "nats/worker.yaml"]
    subprocess.run(command, env={**os.environ, **secrets}, check=True, capture_output=True)


def test_one_command_brings_up_a_cluster_on_loopback_and_leaves_nothing_behind(tmp_path):
    nats_server()
    options = f"--workers 1 --patches 2 --http-port 0 --mqtt-port 0 --seconds 200 --data-dir {tmp_path}"
    command = [sys.executable, "-m", "patchwatch", "cluster", *options.split()]
    with psutil.Popen(command, stdout=subprocess.PIPE, text=True) as cluster:
        try:
            url = re.search(r"http://\S+", "".join(cluster.stdout.readline() for _ in range(4)))[0]
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            wait_for(lambda: direct.open(f"{url}metrics").read().count(b"patchwatch_samples_total{") == 2)
            children = cluster.children()
            listening = [c for child in children for c in child.net_connections() if c.status == "LISTEN"]
            assert [connection.laddr.ip for connection in listening] == ["127.0.0.1"] * 10
        finally:
            cluster.send_signal(signal.SIGINT)
        assert cluster.wait(90) == 0
    assert not any(child.is_running() for child in children)
