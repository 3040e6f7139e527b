"""The whole monitor as a process, with a terminal that is paused or a disk that is full, hung or damaged."""

import contextlib
import fcntl
import json
import os
import pty
import signal
import subprocess
import sys
import termios
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from firmware_sim.script import Scene
from monitor.store import Store
from tests.support import disks
from tests.support.monitor import Monitor, running_monitor
from tests.support.mosquitto import publish
from tests.support.receiver import webhook_receiver
from tests.support.rig import Patch, ecg
from tests.support.system import free_port, wait_for

FAST = (Scene(heart_rate_bpm=165),)
ARREST = (Scene(), Scene(20, rhythm="asystole"))
XOFF, XON = b"\x13", b"\x11"


def with_broker(port, **config):
    source = {"type": "mqtt", "url": f"mqtt://127.0.0.1:{port}", "embedded": True}
    return {"sources": [source], "alarms": {"no_data_s": 120}, **config}


def send(port, patch, seconds=2, *, end=False):
    chunk = patch.chunk(seconds)
    fields = {"v": 1, "boot": chunk.boot, "index": chunk.index, "rate_hz": chunk.rate_hz, "unit": chunk.unit}
    publish(port, [(chunk.device, json.dumps({**fields, "samples": chunk.samples.tolist(), "end": end}))])


def active(monitor, device):
    alarms = monitor.get(f"/api/v1/alarms?active=true&device={device}")["alarms"]
    return {alarm["kind"]: alarm["id"] for alarm in alarms}


def send_until_alarm(monitor, port, patch, kind):
    """Returns the alarm's id."""
    return monitor.wait_for(lambda: send(port, patch) or active(monitor, patch.name).get(kind), kind)


@contextlib.contextmanager
def stalled(kind):
    """A descriptor that takes nothing, and a function that makes it take all from then on."""
    reading_end, writing_end = pty.openpty() if kind == "terminal" else os.pipe()
    if kind == "terminal":
        assert termios.tcgetattr(writing_end)[0] & termios.IXON
        os.write(reading_end, XOFF)
    else:
        os.write(writing_end, bytes(fcntl.fcntl(writing_end, fcntl.F_GETPIPE_SZ)))
    taken = bytearray()

    def take():
        with contextlib.suppress(OSError):
            while data := os.read(reading_end, 4096):
                taken.extend(data)

    taking = threading.Thread(target=take)

    def resume():
        if kind == "terminal":
            os.write(reading_end, XON)
        taking.start()
        return taken

    try:
        yield writing_end, resume
    finally:
        os.close(writing_end)
        if taking.ident:
            taking.join(90)
        os.close(reading_end)


@contextlib.contextmanager
def writing_to(descriptor, monitor, *arguments):
    command, environment = [sys.executable, "-m", "patchwatch", *arguments], {**os.environ, "TERM": "xterm"}
    (monitor.config_path.parent / "monitor.log").touch()
    with subprocess.Popen(command, stdout=descriptor, stderr=descriptor, env=environment) as monitor.process:
        try:
            monitor.wait_for(lambda: monitor.status("/readyz") == 200, "the monitor to be ready", 200)
            yield
        finally:
            monitor.process.kill()


@pytest.mark.parametrize("kind", ["terminal", "pipe"])
def test_alarms_go_out_and_it_stops_while_its_output_takes_nothing(tmp_path, kind):
    port = free_port()
    with webhook_receiver() as receiver, stalled(kind) as (descriptor, _):
        monitor = Monitor(tmp_path, with_broker(port, notify={"webhook": {"url": receiver.url}}))
        with writing_to(descriptor, monitor, "run", "-c", monitor.config_path):
            send_until_alarm(monitor, port, Patch(script=FAST), "tachycardia")
            assert monitor.wait_for(lambda: receiver.messages)[0]["kind"] == "tachycardia"
            assert monitor.metric("queue_dropped_total", queue="log") == 0
            assert monitor.stop() == 0


def test_the_demo_goes_on_behind_a_paused_terminal_and_shows_the_present_afterwards(tmp_path):
    monitor = Monitor(tmp_path)
    demo = ("demo", "--http-port", str(monitor.port), "--mqtt-port", "0", "--data-dir", tmp_path / "data")
    with stalled("terminal") as (descriptor, resume), writing_to(descriptor, monitor, *demo):
        monitor.wait_for(lambda: monitor.metric("heart_rate_bpm", device="alpha-1"))
        shown = resume()
        wait_for(lambda: b" bpm" in shown)
        assert b"Dashboard" in shown and monitor.stop(signal.SIGINT) == 0


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_a_restart_on_a_full_disk_forgets_nothing_and_deleting_makes_room(tmp_path, ending):
    port, arrest, old = free_port(), Patch(script=ARREST), Patch("old")
    with (
        disks.ext4_disk(tmp_path / "disk") as disk,
        running_monitor(tmp_path, with_broker(port, data_dir=disk)) as monitor,
    ):
        monitor.post("/api/v1/devices/p1/wearer", {"name": "Ada", "limits": {"asystole_s": 3}}, "PATCH")
        send(port, old, 20, end=True)
        (finished,) = monitor.finished_sessions()
        alarm_id = send_until_alarm(monitor, port, arrest, "asystole")
        monitor.post("/api/v1/devices/p1/notes", {"text": "Stored with all before it"})
        monitor.stop(ending)
        filler = disks.fill(disk)

        monitor.start()
        assert active(monitor, "p1")["asystole"] == alarm_id
        wearer = monitor.get("/api/v1/devices/p1")["wearer"]
        assert (wearer["name"], wearer["limits"]) == ("Ada", {"asystole_s": 3})
        for _ in range(10):
            send(port, arrest)
        monitor.wait_for(lambda: monitor.metric("store_ok") == 0)
        monitor.wait_for(lambda: monitor.metric("windows_total", device="p1"))
        assert active(monitor, "p1") == {"asystole": alarm_id}
        assert monitor.status(f"/api/v1/sessions/{finished['id']}", "DELETE") == 200
        assert monitor.status(f"/api/v1/sessions/{finished['id']}") == 404

        filler.unlink()
        monitor.wait_for(lambda: monitor.metric("store_ok"))
        assert monitor.stop() == 0
        with Store(disk) as store:
            sessions = [store.find(each.id) for each in reversed(store.sessions())]
            samples = np.hstack([session.samples(0, session.count) for session in sessions])
            assert np.array_equal(samples, ecg(ARREST)[:, : arrest.index])
            assert sessions[-1].record.wearer.name == "Ada"


def test_a_damaged_store_is_named_and_watching_and_storing_go_on(tmp_path):
    port, patch = free_port(), Patch(script=FAST)
    with running_monitor(tmp_path, with_broker(port)) as monitor:
        alarm_id = send_until_alarm(monitor, port, patch, "tachycardia")
        monitor.post("/api/v1/devices/p1/notes", {"text": "Stored with all before it"})
        send(port, patch)
        monitor.wait_for(lambda: monitor.metric("samples_total", device="p1") == patch.index)
        monitor.get("/api/v1/sessions")  # which waits until all is stored
        monitor.kill()
        disks.flip_bit_in(monitor.data_dir, "SELECT learned FROM sessions", 0, 0)
        disks.flip_bit_in(monitor.data_dir, "SELECT data FROM journal ORDER BY number DESC", 30, 0)
        disks.zero_page(monitor.data_dir, disks.root_page(monitor.data_dir, "sqlite_autoindex_checkpoints_1"))

        monitor.start()
        assert active(monitor, "p1")["tachycardia"] == alarm_id
        monitor.wait_for(lambda: send(port, patch) or monitor.metric("windows_total", device="p1"))
        assert monitor.metric("store_ok") == 1 and monitor.metric("problems") == 2
        assert all(words in monitor.log() for words in ("has been rebuilt", "sessions", "its journal"))
        assert monitor.stop() == 0 and "Traceback" not in monitor.log()
    with Store(monitor.data_dir) as store:
        assert store.find("last").record.end_index == patch.index and store.find("last").result().summary


def test_on_a_hung_disk_every_request_is_answered_and_nothing_is_lost(tmp_path):
    port, patch = free_port(), Patch(script=FAST)
    with (
        disks.ext4_disk(tmp_path / "disk") as disk,
        running_monitor(tmp_path, with_broker(port, data_dir=disk / "data")) as monitor,
    ):
        send(port, Patch("old"), 20, end=True)
        (finished,) = monitor.finished_sessions()
        threads = Path(f"/proc/{monitor.process.pid}/task")
        with disks.hung(disk), ThreadPoolExecutor(20) as clients:
            alarm_id = send_until_alarm(monitor, port, patch, "tachycardia")
            monitor.wait_for(lambda: monitor.metric("store_ok") == 0)
            before = len(list(threads.iterdir()))
            assert set(clients.map(monitor.status, ["/api/v1/sessions"] * 100)) <= {200, 503}
            assert len(list(threads.iterdir())) <= before + 2
            assert alarm_id in [alarm["id"] for alarm in monitor.get("/api/v1/alarms")["alarms"]]
            assert monitor.post(f"/api/v1/alarms/{alarm_id}/acknowledge")["state"] == "acknowledged"
            assert monitor.status(f"/api/v1/sessions/{finished['id']}", "DELETE") == 503
        monitor.wait_for(lambda: monitor.metric("store_ok"))
        assert monitor.stop() == 0
        with Store(disk / "data") as store:
            assert store.find("last").count == patch.index and len(store.sessions()) == 2


def test_a_stop_on_a_hung_disk_says_that_data_is_lost(tmp_path):
    port = free_port()
    with (
        disks.ext4_disk(tmp_path / "disk") as disk,
        running_monitor(tmp_path, with_broker(port, data_dir=disk / "data")) as monitor,
    ):
        with disks.hung(disk):
            send(port, Patch())
            monitor.wait_for(lambda: monitor.metric("store_ok") == 0)
            monitor.process.terminate()
            wait_for(lambda: "waiting in memory is lost" in monitor.log())
        assert monitor.process.wait(90) == 1  # the kernel keeps the process until the disk answers
