"""One monitor, one real record played over BLE, serial and MQTT at once, and every link cut and restored."""

import asyncio
import contextlib
import time

import numpy as np
import wfdb
from scipy.interpolate import CubicSpline

from firmware_sim.ble_peripheral import Peripheral
from firmware_sim.devices.cyton import CytonFirmware
from firmware_sim.devices.movesense import MovesenseFirmware
from firmware_sim.devices.polar import TRUE_RATE_HZ, PolarFirmware
from firmware_sim.devices.uart import PatchFirmware
from firmware_sim.signals import Replay
from tests.support.devices import bluez_on, in_background, own_system_bus, plugged_in
from tests.support.monitor import running_monitor
from tests.support.mosquitto import Mosquitto

RECORD_S = 300
BEFORE_S, CUT_S, AFTER_S = 14, 3, 14
# An H10's baseline needs this long after each start.
SETTLING_S = 4.5
# True rate, the offset that the device adds, and how far a gap's length may be off. A Cyton's counter
# starts again with each connection, so there the host's clock measures the gap.
DEVICES = {
    "polar": (TRUE_RATE_HZ, 0, 0),
    "movesense": (200, 0, 0),
    "serial-patch": (360, 0, 0),
    "cyton": (250, 60_000, 0.15),
    "mqtt-patch": (360, 0, 0),
}


async def publish_live(firmware, broker):
    loop = asyncio.get_running_loop()
    began_s = loop.time()
    while True:
        await asyncio.sleep(0.5)
        messages = [("mqtt-patch", packet.data) for packet in firmware.advance(loop.time() - began_s)]
        if broker.is_reachable:
            async with broker.in_use:
                await asyncio.to_thread(broker.publish, messages)


async def until_each_has(monitor, samples):
    """The devices are played on this loop, so the waiting is done beside it."""

    def reached():
        time.sleep(0.3)
        totals = {d["device"]: d["samples_total"] for d in monitor.get("/api/v1/devices")["devices"]}
        return all(totals.get(name, 0) >= count for name, count in samples.items()) and totals

    return await asyncio.to_thread(monitor.wait_for, reached, "samples from every device")


async def play(monitor, broker, bus, folder, played):
    signals = {name: Replay(played[name], DEVICES[name][0]) for name in DEVICES}
    straps = [
        Peripheral(PolarFirmware(signals["polar"]), 0x0A1B2C3D),
        Peripheral(MovesenseFirmware(signals["movesense"]), 2),
    ]
    broker.is_reachable, broker.in_use = True, asyncio.Lock()
    async with (
        bluez_on(bus, *straps),
        plugged_in(folder / "patch", PatchFirmware(signals["serial-patch"])) as patch,
        plugged_in(folder / "cyton", CytonFirmware(signals["cyton"])) as cyton,
        in_background(publish_live(PatchFirmware(signals["mqtt-patch"]), broker)),
    ):
        totals = await until_each_has(monitor, {name: BEFORE_S * DEVICES[name][0] for name in DEVICES})
        broker.is_reachable = straps[0].in_range = straps[1].in_range = False
        patch.unplug()
        cyton.unplug()
        async with broker.in_use:
            await asyncio.to_thread(broker.stop)
        await asyncio.sleep(CUT_S)
        await asyncio.to_thread(broker.start)
        broker.is_reachable = straps[0].in_range = straps[1].in_range = True
        patch.plug()
        cyton.plug()
        await until_each_has(monitor, {name: totals[name] + AFTER_S * DEVICES[name][0] for name in DEVICES})
        return {device["device"]: device for device in monitor.get("/api/v1/devices")["devices"]}


def place_in(played, stretch, rate_hz):
    """Where the stretch begins in what was played. Every one of its samples must be the played one."""
    skip = int(SETTLING_S * rate_hz)
    windows = np.lib.stride_tricks.sliding_window_view(played, 100)
    start = int(np.abs(windows - stretch[skip : skip + 100]).max(axis=1).argmin()) - skip
    errors = np.abs(stretch - played[start : start + stretch.size])
    assert errors[skip if rate_hz == TRUE_RATE_HZ else 0 :].max() < 3
    return start


async def test_every_link_gives_the_same_beats_and_accounts_for_every_lost_sample(data, tmp_path):
    record = str(data / "mitdb" / "100")
    microvolts = 1000 * wfdb.rdrecord(record, sampto=360 * RECORD_S, channels=[0]).p_signal[:, 0]
    curve = CubicSpline(np.arange(microvolts.size) / 360, microvolts)
    played = {name: curve(np.arange(0, RECORD_S - 1, 1 / DEVICES[name][0])) for name in DEVICES}
    notes = wfdb.rdann(record, "atr", sampto=360 * RECORD_S)
    true_beats_s = notes.sample[np.isin(notes.symbol, list("NAV"))] / 360

    with contextlib.ExitStack() as stack:
        bus, broker = stack.enter_context(own_system_bus()), stack.enter_context(Mosquitto(tmp_path))
        sources = [
            {"type": "ble", "device": "polar", "name": "Polar H10 0A1B2C3D", "protocol": "polar"},
            {"type": "ble", "device": "movesense", "name": "Movesense 000000000002", "protocol": "movesense"}
            | {"rate_hz": 200},
            {"type": "serial", "device": "serial-patch", "port": tmp_path / "patch", "protocol": "patch"},
            {"type": "serial", "device": "cyton", "port": tmp_path / "cyton", "protocol": "cyton"},
            {"type": "mqtt", "url": broker.url},
        ]
        # Neither BlueZ nor any device is there yet: the monitor must be ready all the same, and find them.
        monitor = stack.enter_context(running_monitor(tmp_path / "monitor", {"sources": sources}))
        statuses = await play(monitor, broker, bus, tmp_path, played)

        sessions = monitor.get("/api/v1/sessions")["sessions"]
        assert sorted(session["device"] for session in sessions) == sorted(DEVICES)
        beats_s, heard = {}, np.ones(true_beats_s.size, bool)
        for session in sessions:
            name, path = session["device"], f"/api/v1/sessions/{session['id']}"
            rate_hz, offset_uv, gap_error_s = DEVICES[name]
            monitor.post(f"{path}/end")
            session = next(s for s in monitor.get("/api/v1/sessions")["sessions"] if s["id"] == session["id"])
            trace = monitor.get(f"{path}/samples?start_s=0&end_s={session['duration_s']}")
            stored = np.array(trace["samples"][0], float) - offset_uv

            lost = np.flatnonzero(np.isnan(stored))
            assert lost.size == session["samples_lost"] == statuses[name]["samples_lost_total"], name
            assert lost.size == lost[-1] - lost[0] + 1 > 0.8 * CUT_S * rate_hz, name
            first = place_in(played[name], stored[: lost[0]], rate_hz)
            resumed = place_in(played[name], stored[lost[-1] + 1 :], rate_hz)
            slip_s = (resumed - (first + lost[0]) - lost.size) / rate_hz
            assert abs(slip_s) <= gap_error_s, name

            result = monitor.get(path)
            assert not {alarm["kind"] for alarm in result["alarms"]} - {"no_data", "poor_signal"}, name
            times_s = np.array([beat["time_s"] for beat in result["beats"]])
            assert not ((times_s > lost[0] / rate_hz + 0.1) & (times_s < lost[-1] / rate_hz - 0.1)).any(), (
                name
            )
            beats_s[name] = times_s + first / rate_hz + slip_s * (times_s > lost[0] / rate_hz)
            stretches = [(first, lost[0]), (resumed, stored.size - lost[-1] - 1)]
            heard &= np.any(
                [
                    (true_beats_s > start / rate_hz + 3) & (true_beats_s < (start + count) / rate_hz - 1)
                    for start, count in stretches
                ],
                axis=0,
            )
        assert monitor.stop() == 0
        assert "Traceback" not in monitor.log()

    # Where all devices were heard, each has the cardiologists' beats, once each and none between them.
    assert heard.sum() >= 15
    for name, times_s in beats_s.items():
        nearest = np.abs(times_s[:, None] - true_beats_s).argmin(axis=1)
        assert nearest[heard[nearest]].tolist() == np.flatnonzero(heard).tolist(), name
        beats_s[name] = times_s[heard[nearest]]
        assert np.abs(beats_s[name] - true_beats_s[heard]).max() < 0.03, name
    assert np.ptp(list(beats_s.values()), axis=0).max() < 0.01
