"""Whole workers, as processes, on one real server."""

import asyncio
import signal

import aiohttp
import numpy as np

import patchwatch
from drivers.transports.nats.ingest import partition_of
from firmware_sim.patch import Firmware, Patch
from firmware_sim.script import Scene
from firmware_sim.signals import Replay
from firmware_sim.synthetic import SyntheticEcg
from monitor.analysis.settings import AnalysisSettings
from tests.support.deployment import pager, playing
from tests.support.fleet import workers_of
from tests.support.monitor import running_monitor
from tests.support.mosquitto import publish
from tests.support.patches import payload
from tests.support.receiver import webhook_receiver
from tests.support.system import free_port, wait_for

# With a hop of one second no device's windows are shifted, so `analyze` gives the same ones.
WINDOW = {"length_s": 5, "hop_s": 1}
ARREST, CALM = "patch-1", "patch-2"


def exported(worker):
    return {dict(labels)["device"] for name, labels in worker.metrics() if name == "patchwatch_device_live"}


def shown(worker, name):
    return next((d for d in worker.get("/api/v1/devices")["devices"] if d["device"] == name), {})


def asystole(worker):
    return next((a for a in shown(worker, ARREST).get("alarms", ()) if a["kind"] == "asystole"), None)


def live_trace(worker):
    async def first():
        async with aiohttp.ClientSession() as http, http.ws_connect(f"{worker.url}/dashboard/feed") as feed:
            await feed.send_json({"tiles": [ARREST], "page": None})
            while not (traces := (await feed.receive_json(timeout=90))["traces"]):
                await feed.send_json("next")
            return traces[0]

    return asyncio.run(first())


def test_two_workers_through_a_pause_a_return_and_a_stop(local):
    assert partition_of(ARREST, 2) != partition_of(CALM, 2)
    signals = {
        ARREST: SyntheticEcg(script=(Scene(), Scene(6, rhythm="asystole")), seed=1),
        CALM: SyntheticEcg(seed=2),
    }
    signals = {name: np.rint(ecg.read(250 * 240).samples[0]) for name, ecg in signals.items()}
    patches = [Patch(name, Replay(samples, 250), Firmware()) for name, samples in signals.items()]
    with webhook_receiver() as webhook:
        config = {"window": WINDOW, "notify": {"webhook": {"url": webhook.url}, "kinds": ["asystole"]}}
        with workers_of(local, config, partitions=2, lease_s=5, checkpoint_s=7) as start:
            workers = [start(name, ready=False) for name in "ab"]
            for worker in workers:
                worker.wait_for(lambda w=worker: w.status("/readyz") == 200, timeout_s=200)
            with pager(local.mqtt_ports[0]) as paged:
                with playing(local.mqtt_ports[0], patches):
                    wait_for(lambda: sorted(len(exported(worker)) for worker in workers) == [1, 1])
                    owner, other = sorted(workers, key=lambda worker: ARREST not in exported(worker))

                    # The other worker shows the device, its newest samples and its alarm, and acknowledges.
                    alarm = other.wait_for(lambda: asystole(other))
                    other.wait_for(lambda: len(asystole(other)["told"]) == 2)
                    path = f"/api/v1/sessions/{alarm['session_id']}"
                    samples = other.get(f"{path}/samples?start_s=0&end_s=9")["samples"]
                    assert samples == [signals[ARREST][: 9 * 250].tolist()]
                    assert other.get(path)["alarms"][0]["kind"] == "asystole"
                    acknowledged = other.post(f"/api/v1/alarms/{alarm['id']}/acknowledge")
                    assert acknowledged["state"] == "acknowledged"
                    assert asystole(owner) == acknowledged

                    # A message that is in flight at the pause may rightly come twice, so let them settle.
                    wait_for(lambda: len(paged) == len(webhook.messages) == 2)
                    assert live_trace(other)["session_id"] == alarm["session_id"]
                    assert other.post(f"/api/v1/alarms/{alarm['id']}/acknowledge") == acknowledged
                    owner.process.send_signal(signal.SIGSTOP)
                    other.wait_for(lambda: other.metric("device_live", device=ARREST))
                    assert asystole(other) == acknowledged

                    owner.process.send_signal(signal.SIGCONT)
                    owner.wait_for(lambda: "dropped" in owner.log())
                    wait_for(lambda: sorted(len(exported(worker)) for worker in workers) == [1, 1])

                    assert other.stop() == 0
                    owner.wait_for(lambda: exported(owner) == set(signals) and shown(owner, ARREST)["live"])
                    assert asystole(owner) == acknowledged
                sessions = owner.finished_sessions(2)
                owner.wait_for(lambda: asystole(owner)["latched"], "the asystole to be unwatched")
                assert owner.post(f"/api/v1/alarms/{alarm['id']}/close")["reason"] == "closed"
                wait_for(lambda: len(paged) >= 3 and len(webhook.messages) >= 3)

            assert [message["state"] for message in webhook.messages] == ["raised", "acknowledged", "cleared"]
            assert paged == [(1, message) for message in webhook.messages]
            assert sorted(session["device"] for session in sessions) == sorted(signals)
            for patch in patches:
                [found] = owner.get(f"/api/v1/sessions?device={patch.name}")["sessions"]
                result = owner.get(f"/api/v1/sessions/{found['id']}")
                samples, settings = (
                    signals[patch.name][: patch.samples_taken],
                    AnalysisSettings(window=WINDOW),
                )
                expected = patchwatch.analyze(samples, rate_hz=250, unit="uV", settings=settings).to_dict()
                for key in ("duration_s", "windows", "beats", "alarms", "artefacts"):
                    assert result[key] == expected[key]
            assert "Traceback" not in owner.log() + other.log()


def test_sessions_outlast_every_worker_and_are_ended_and_deleted_through_any(local):
    port = local.mqtt_ports[0]
    with workers_of(local, {"devices": {"absent": {"expected": True}}}, partitions=2, lease_s=20) as start:
        first = start("a")
        publish(port, [(CALM, payload(number)) for number in (0, 2, 1, 2, 3)] + [(CALM, b"{")])
        first.wait_for(lambda: any("rejected" in name for name, _ in first.metrics()))
        assert first.stop() == 0
        publish(port, [(CALM, payload(number)) for number in (3, 4, 5)])

        workers = [first.start(ready=False), start("b")]
        for worker in workers:
            worker.wait_for(
                lambda w=worker: w.status("/readyz") == 200 and w.metric("fleet_partitions_owned") == 1
            )
        wait_for(lambda: sorted(name for worker in workers for name in exported(worker)) == ["absent", CALM])
        [other] = [worker for worker in workers if CALM not in exported(worker)]
        other.wait_for(lambda: shown(other, CALM).get("duration_s") == 3)
        path = f"/api/v1/sessions/{shown(other, CALM)['session_id']}"
        assert other.status(path, "DELETE") == 409

        ended = other.post(f"{path}/end")
        assert (ended["end_reason"], ended["samples_lost"], ended["duration_s"]) == ("request", 0, 3)
        assert other.get("/api/v1/sessions")["sessions"] == [ended]
        assert other.get(f"{path}/samples")["samples"] == [list(range(750))]
        assert other.status(f"{path}/report") == 200

        assert other.status(path, "DELETE") == 200
        assert [worker.status(path) for worker in workers] == [404, 404]
        assert (
            other.status("/api/v1/devices/nobody")
            == other.status("/api/v1/alarms/x/acknowledge", "POST")
            == 404
        )


def test_without_a_server_a_worker_says_so_and_stops_cleanly(tmp_path):
    source = {"type": "nats", "servers": [f"nats://127.0.0.1:{free_port()}"]}
    with running_monitor(tmp_path, {"sources": [source]}, ready=False) as worker:
        worker.wait_for(lambda: "cannot be reached" in worker.log())
        assert (worker.status("/readyz"), worker.metric("problems")) == (503, 1)
        assert worker.stop() == 0
    assert "Traceback" not in worker.log()
