"""The API and the feed in front of the real pipeline and store."""

import asyncio

import aiohttp
import numpy as np

from firmware_sim.script import Scene
from firmware_sim.synthetic import SyntheticEcg
from tests.support.monitor import running_monitor

RATE_HZ = 250


async def first_trace(url):
    async with aiohttp.ClientSession(url) as client, client.ws_connect("/dashboard/feed") as socket:
        await socket.send_json({"tiles": [], "page": "p1"})
        while not (traces := (await socket.receive_json())["traces"]):
            await socket.send_json("next")
        return traces[0]


def test_a_plain_script_can_use_every_route(tmp_path):
    script = (Scene(heart_rate_bpm=165, mains_mv=0.3),)
    microvolts = SyntheticEcg(RATE_HZ, script=script).read(900 * RATE_HZ).samples[0]
    np.savetxt(tmp_path / "ecg.csv", microvolts, "%d", header="ecg", comments="")
    source = {
        "type": "replay",
        "device": "p1",
        "path": "ecg.csv",
        "rate_hz": RATE_HZ,
        "unit": "uV",
        "speed": 10,
    }
    with running_monitor(tmp_path, {"sources": [source]}) as monitor:
        monitor.wait_for(lambda: monitor.metric("alarm_active", device="p1", kind="tachycardia"), "an alarm")
        alarm = monitor.get("/api/v1/alarms?active=true")["alarms"][0]
        session = f"/api/v1/sessions/{alarm['session_id']}"
        assert monitor.post(f"/api/v1/alarms/{alarm['id']}/acknowledge")["state"] == "acknowledged"
        assert monitor.get(f"/api/v1/alarms/{alarm['id']}/strip")["samples"][0]
        assert asyncio.run(first_trace(monitor.url))["beats"]
        assert monitor.status(session, "DELETE") == 409

        monitor.wait_for(lambda: monitor.get("/api/v1/devices/p1")["duration_s"] > 30, "half a minute")
        assert monitor.post(f"{session}/end")["ended_at_s"]
        assert "tachycardia" in [entry["kind"] for entry in monitor.get(session)["alarms"]]
        assert abs(monitor.get(f"{session}/trend")["trend"][4]["heart_rate_bpm"] - 165) < 8
        stretch = f"{session}/samples?start_s=10&end_s=20"
        raw, cleaned = (monitor.get(stretch + tail)["samples"][0] for tail in ("", "&cleaned=true"))
        assert raw == microvolts[10 * RATE_HZ : 20 * RATE_HZ].tolist()
        assert abs(np.fft.rfft(cleaned)[500]) < 0.1 * abs(np.fft.rfft(raw)[500])
        assert "Tachycardia" in monitor.text(f"{session}/report")
        assert monitor.status(session, "DELETE") == 200
        assert monitor.status(session) == 404
        assert "Traceback" not in monitor.log()
