import os
import pty
import socket
from types import SimpleNamespace

import pytest
import yaml
from click.testing import CliRunner

from monitor.cli.doctor import command
from monitor.fleet.local_cluster import LocalCluster
from tests.support.deployment import pager
from tests.support.fleet import one_server
from tests.support.monitor import running_monitor
from tests.support.mosquitto import Mosquitto
from tests.support.receiver import webhook_receiver
from tests.support.system import free_port, wait_for


@pytest.fixture
def doctor(tmp_path):
    """Gives the exit code, and for each subject its verdict and text."""

    def doctor(*options, **config):
        path = tmp_path / "doctor.yaml"
        path.write_text(yaml.safe_dump({"data_dir": "data", "http": {"port": 0}, "sources": [], **config}))
        done = CliRunner().invoke(command, ["-c", str(path), *options], catch_exceptions=False)
        lines = [line for line in done.stdout.splitlines()[:-1] if line]
        parts = [(line[:4].strip(), *line[6:].split(": ", 1)) for line in lines]
        return done.exit_code, {subject: f"{verdict} {text}" for verdict, subject, text in parts}

    return doctor


def embedded(port):
    return {"type": "mqtt", "url": f"mqtt://127.0.0.1:{port}", "embedded": True}


def serial(device, port):
    return {"type": "serial", "device": device, "port": str(port), "protocol": "patch"}


def test_a_sound_set_up_passes_and_each_destination_gets_what_is_plainly_a_test(doctor, tmp_path):
    ends = pty.openpty()
    with Mosquitto(tmp_path) as broker, webhook_receiver() as receiver, pager(broker.port) as paged:
        code, found = doctor(
            sources=[{"type": "mqtt", "url": broker.url}, serial("a", os.ttyname(ends[1]))],
            notify={"webhook": {"url": receiver.url}, "kinds": ["asystole"]},
        )
        wait_for(lambda: len(paged) == 2)
    for end in ends:
        os.close(end)
    assert code == 0, found
    for subject in (f"broker {broker.url}", "serial port, a", "test alarm by mqtt", "analysis", "store"):
        assert found[subject].startswith("ok")
    messages = [*(message for _, message in paged), *receiver.messages]
    assert [message["state"] for message in messages] == 2 * ["raised", "cleared"]
    for message in messages:
        assert message["test"] is True and message["kind"] == "test" and message["text"].startswith("TEST")
    assert not (tmp_path / "data").exists()


def test_a_fleet_is_checked_and_its_test_alarm_reaches_the_clusters_mqtt_port(doctor, tmp_path):
    with one_server(tmp_path / "fleet") as local:
        wait_for(lambda: "Server is ready" in local.servers[0].log.read_text())
        with pager(local.mqtt_ports[0]) as paged:
            code, found = doctor(sources=[{"type": "nats", "servers": local.urls}])
            wait_for(lambda: len(paged) == 2)
    assert code == 0 and "store" not in found, found
    assert found["fleet"].startswith("ok") and found["test alarm by mqtt"].startswith("ok")
    assert [(each["kind"], each["state"]) for _, each in paged] == [("test", "raised"), ("test", "cleared")]


@pytest.mark.parametrize(
    ("server", "cure"),
    [
        (None, "cannot be reached"),
        ({"max_payload": 1 << 20}, "set max_payload: 8MB"),
        ({"authorization": {"user": "worker", "password": "hush"}}, "check username and password"),
        ({"jetstream": False, "mqtt": {}}, "JetStream"),
    ],
)
def test_a_server_that_does_not_suit_a_fleet_is_named_with_the_cure(
    doctor, tmp_path, monkeypatch, server, cure
):
    usual = LocalCluster._server_config
    monkeypatch.setattr(LocalCluster, "_server_config", lambda *each: usual(*each) | (server or {}))
    monkeypatch.setattr("monitor.doctor.sources._CONNECT_S", 2)
    with one_server(tmp_path / "fleet") as local:
        wait_for(lambda: "Server is ready" in local.servers[0].log.read_text())
        if server is None:
            local.servers[0].kill()
        code, found = doctor(sources=[{"type": "nats", "servers": local.urls}])
    assert code == 1 and found["fleet"].startswith("FAIL") and cure in found["fleet"], found


def test_everything_wrong_is_found_in_one_run_with_its_cure(doctor, tmp_path):
    absent = f"mqtt://127.0.0.1:{free_port()}"
    with socket.create_server(("127.0.0.1", 0)) as taken, webhook_receiver(lambda _: 401) as receiver:
        port = taken.getsockname()[1]
        code, found = doctor(
            data_dir="doctor.yaml/data",
            http={"port": port},
            sources=[
                {"type": "mqtt", "url": absent},
                embedded(port),
                serial("a", tmp_path / "ttyUSB9"),
                serial("b", tmp_path / "doctor.yaml"),
                {"type": "ble", "device": "c", "name": "Polar H10 1", "protocol": "polar"},
                {"type": "replay", "path": "absent.edf"},
            ],
            notify={"webhook": {"url": receiver.url + "/hush"}},
        )
    assert code == 1 and "hush" not in str(found)
    for subject, cure in {
        "disk": "choose another data_dir",
        "dashboard": "choose another http.port",
        f"broker {absent}": "start the broker",
        f"broker mqtt://127.0.0.1:{port}": "choose another port",
        "serial port, a": "plug the device in",
        "serial port, b": "is not a serial port",
        "Bluetooth, c": "systemctl start bluetooth",
        "recording, replay": "absent.edf",
        "test alarm by mqtt": "start the broker",
        "test alarm by webhook": "status 401",
    }.items():
        assert found[subject].startswith("FAIL") and cure in found[subject]


def test_a_full_disk_a_low_file_limit_and_a_forbidden_port(doctor, monkeypatch):
    access = os.access
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=50e6))
    monkeypatch.setattr("resource.getrlimit", lambda _: (256, 256))
    monkeypatch.setattr("resource.setrlimit", lambda *_: None)
    # Root may open anything.
    monkeypatch.setattr(
        "os.access", lambda path, mode: access(path, mode) and not (mode and path == os.devnull)
    )
    code, found = doctor(sources=[embedded(free_port()), serial("a", os.devnull)])
    assert code == 1
    assert found["disk"].startswith("FAIL") and "retention_days" in found["disk"]
    assert found["open files"].startswith("warn") and "ulimit -n" in found["open files"]
    assert found["serial port, a"].startswith("FAIL") and "dialout" in found["serial port, a"]
    assert found["test alarm by mqtt"].startswith("skip")


def test_an_access_list_that_withholds_samples_fails_and_no_alarm_is_sent_if_so_asked(doctor, tmp_path):
    (acl := tmp_path / "acl").write_text("topic write patchwatch/#\n")
    with Mosquitto(tmp_path, f"acl_file {acl}") as broker, webhook_receiver() as receiver:
        notify = {"webhook": {"url": receiver.url}}
        code, found = doctor("--no-alarm", sources=[{"type": "mqtt", "url": broker.url}], notify=notify)
    assert code == 1 and "let this user read" in found[f"broker {broker.url}"]
    assert not receiver.requests


def test_beside_a_running_monitor_its_ports_are_no_fault_and_its_broker_takes_the_test(doctor, tmp_path):
    port = free_port()
    with running_monitor(tmp_path, {"sources": [embedded(port)]}) as monitor, pager(port) as paged:
        code, found = doctor(**monitor.config)
        assert code == 0 and "running monitor" in found["store"]
        wait_for(lambda: len(paged) == 2)
        assert monitor.get("/api/v1/alarms")["alarms"] == [] and monitor.metric("store_ok") == 1
        assert not monitor.metric("messages_rejected_total", reason="bad_packet")


def test_each_listed_destination_is_tried_at_once_and_gaps_in_the_list_are_named(doctor):
    with webhook_receiver() as receiver, webhook_receiver(lambda _: 401) as refusing:
        listed = [
            {"type": "apprise", "url": f"gotify://{refusing.url.split('/')[2]}/hush", "teams": ["north"]},
            {"type": "ntfy", "url": receiver.url, "name": "doctor", "kinds": ["asystole"], "after_s": 600},
        ]
        code, found = doctor(notify={"destinations": listed})
    assert code == 1 and "hush" not in str(found)
    assert found["test alarm by apprise-1"].startswith("FAIL it answered with status 401")
    assert found["test alarm by doctor"].startswith("ok")
    assert [message["title"] for message in receiver.messages] == ["TEST raised", "TEST cleared"]
    assert found["destinations"].startswith("warn no destination gets ventricular_rhythm, fall")
    assert "notify.monitor_url" in found["Acknowledge button"]
