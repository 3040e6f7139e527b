"""`patchwatch run` and a real broker in real time, seen only through the API and the alarm topic.

The cases share one monitor and half a minute. Each patch begins with one message that holds its lead-in.
"""

import contextlib
import threading
import time
from dataclasses import replace

import numpy as np
import paho.mqtt.client as paho
import pytest

from firmware_sim.encoding import Message, encode_json
from firmware_sim.script import Scene
from firmware_sim.synthetic import SyntheticEcg
from tests.support.deployment import pager
from tests.support.monitor import running_monitor
from tests.support.mosquitto import Mosquitto

RATE_HZ, LEAD_IN_S, LONGEST_S = 250, 20, 240


def at(time_s, **scene):
    return Scene(LEAD_IN_S + time_s, **scene)


def steadily(first_s, last_s=LONGEST_S):
    """For each message, when it is sent and where its samples end."""
    return [(second, second) for second in range(first_s, last_s + 1)]


# Each patch's script and messages.
PATCHES = {
    "upload": ((), [*steadily(0, 3), (15, 15)]),
    "cut-off": ((at(0, rhythm="vf"),), steadily(0, 10)),
    "moving": ((at(-8, motion_mv=4), at(8, rhythm="asystole")), steadily(0)),
    "draining": ((), [(second / 1.2, second) for second in range(LONGEST_S)]),
    "arrest": ((at(0, rhythm="asystole"),), steadily(0)),
    "stalled": (
        (at(2, rhythm="vf"), at(11)),
        [*steadily(0, 1), *((20, second) for second in range(2, 20)), *steadily(20)],
    ),
    "recovers": ((at(0, rhythm="vf"), at(9)), steadily(0)),
    "one-lead-off": ((at(0, rhythm="vf"),), steadily(0)),
    "lossy": ((at(0, rhythm="asystole"),), steadily(0)),
    "coarse": ((at(0, rhythm="asystole"),), steadily(0)),
    "bad-fields": ((at(0, rhythm="vf"),), steadily(0)),
}


def with_its_fault(name, message):
    samples, is_lead_in = message.samples, not message.index
    if name == "one-lead-off" and not is_lead_in:
        return replace(message, samples=samples * [[0], [1], [1]], lead_off=True)
    if name == "lossy" and message.index % (3 * RATE_HZ) == 0 and not is_lead_in:
        return replace(message, samples=samples[:, 1:], index=message.index + 1)
    if name == "coarse":
        return replace(message, samples=np.rint(samples / 80), unit="adu")
    if name == "bad-fields":
        return replace(message, battery_pct=101, time_s=message.time_s * 1000)
    return message


def messages(began_at_s):
    for name, (script, times_s) in PATCHES.items():
        ecg = SyntheticEcg(script=(Scene(), *script), seed=3, channels=3 if name == "one-lead-off" else 1)
        samples = ecg.read((LEAD_IN_S + LONGEST_S) * RATE_HZ).samples
        first, zero_s = 0, began_at_s - LEAD_IN_S - (600 if name == "draining" else 0)
        for sent_s, end_s in times_s:
            end, is_last = (LEAD_IN_S + end_s) * RATE_HZ, name == "cut-off" and end_s == times_s[-1][1]
            fields = {"index": first, "samples": samples[:, first:end], "time_s": zero_s + first / RATE_HZ}
            message = Message(boot=1, rate_hz=RATE_HZ, end=is_last, **fields)
            yield began_at_s + sent_s, name, with_its_fault(name, message)
            first = end


@contextlib.contextmanager
def sending(port):
    client, stop = paho.Client(paho.CallbackAPIVersion.VERSION2), threading.Event()
    client.connect("127.0.0.1", port)
    client.loop_start()

    def send():
        for due_s, name, message in sorted(messages(time.time() + 1), key=lambda each: each[0]):
            if stop.wait(max(due_s - time.time(), 0)):
                return
            client.publish(f"patchwatch/{name}/ecg", encode_json(message), 1)

    thread = threading.Thread(target=send)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
        client.disconnect()
        client.loop_stop()


@pytest.mark.timeout(400)
def test_no_arrest_is_dropped_and_nothing_old_is_live(tmp_path):
    def device(name):
        return next((d for d in monitor.get("/api/v1/devices")["devices"] if d["device"] == name), None)

    def active(name, kind):
        return next((a for a in (device(name) or {"alarms": ()})["alarms"] if a["kind"] == kind), None)

    def told(name, kind):
        return [message for _, message in paged if (message["device"], message["kind"]) == (name, kind)]

    def states(name, kind):
        return [(message["state"], message["reason"]) for message in told(name, kind)]

    def acknowledge(name, kind):
        alarm = monitor.wait_for(lambda: active(name, kind), f"{kind} of {name}")
        return monitor.post(f"/api/v1/alarms/{alarm['id']}/acknowledge")

    raised, acknowledged = ("raised", None), ("acknowledged", None)
    limits = {"remind_after_s": 4, "poor_signal_s": 5}
    with (
        Mosquitto(tmp_path) as broker,
        running_monitor(
            tmp_path, {"sources": [{"type": "mqtt", "url": broker.url}], "alarms": limits}
        ) as monitor,
        pager(broker.port) as paged,
        sending(broker.port),
    ):
        acknowledge("moving", "poor_signal")
        arrest = acknowledge("arrest", "asystole")
        monitor.wait_for(
            lambda: states("arrest", "asystole") == [raised, acknowledged, raised], "the reminder"
        )
        monitor.post(f"/api/v1/sessions/{arrest['session_id']}/end")

        # A patch that ends in fibrillation stays, and nobody hears that it has cleared.
        monitor.wait_for(lambda: device("cut-off")["session_id"] is None)
        # An upload of twelve seconds buys a patch no twelve seconds of silence.
        monitor.wait_for(lambda: len(told("upload", "no_data")) == 3, "no_data after the upload")
        _, back, gone = told("upload", "no_data")
        assert gone["raised_at_s"] - back["cleared_at_s"] < 12 and not device("upload")["live"]

        draining = device("draining")
        assert not draining["live"] and 560 < draining["data_age_s"] < 640
        assert states("draining", "no_data") == [raised]

        monitor.wait_for(
            lambda: (active("stalled", "ventricular_rhythm") or {}).get("end_s"), "the late alarm"
        )
        assert [message["late"] for message in told("stalled", "ventricular_rhythm")] == [True]
        monitor.wait_for(lambda: ("cleared", "recovered") in states("recovers", "ventricular_rhythm"))
        monitor.wait_for(
            lambda: any(
                alarm["state"] == "raised"
                and (alarm["kind"] == "asystole" or "the wearer" in alarm["detail"])
                for alarm in device("moving")["alarms"]
            ),
            "a new alarm under the acknowledged one",
        )

        for name, kind in (
            ("one-lead-off", "ventricular_rhythm"),
            ("lossy", "asystole"),
            ("coarse", "asystole"),
            ("bad-fields", "ventricular_rhythm"),
        ):
            monitor.wait_for(lambda n=name, k=kind: raised in states(n, k), f"{kind} of {name}")

        assert monitor.stop() == 0
        monitor.start()
        monitor.wait_for(lambda: device("arrest")["live"] and device("arrest")["duration_s"] > 8)
        monitor.wait_for(lambda: not active("arrest", "no_data"))  # a slow start raises it, a tick clears it
        assert [(alarm["id"], alarm["state"]) for alarm in device("arrest")["alarms"]] == [
            (arrest["id"], "raised")
        ]
        assert not told("arrest", "poor_signal") and states("arrest", "asystole")[-1] == raised
        assert [alarm["kind"] for alarm in device("recovers")["unseen_alarms"]].count(
            "ventricular_rhythm"
        ) == 1
        # Acknowledging ends the fibrillation that was seen to be over. The other must be closed.
        for name, reason in (("cut-off", "closed"), ("stalled", "acknowledged")):
            assert set(states(name, "ventricular_rhythm")) == {raised}
            alarm = acknowledge(name, "ventricular_rhythm")
            monitor.post(f"/api/v1/alarms/{alarm['id']}/close")
            monitor.wait_for(lambda n=name, r=reason: states(n, "ventricular_rhythm")[-1] == ("cleared", r))
        assert "Traceback" not in monitor.log()
