"""Alarms through a real ntfy server to a subscriber, and its button back to a real monitor."""

import numpy as np
import pytest

from firmware_sim.script import Scene
from firmware_sim.synthetic import SyntheticEcg
from monitor.model.alarm_record import Paging
from monitor.notify.message import trial_alarm
from monitor.notify.notifier import listed_destination
from monitor.notify.outbox import DeliveryError
from monitor.notify.settings import DestinationSettings
from tests.support.monitor import running_monitor
from tests.support.ntfy import direct, ntfy_server, press
from tests.support.statuses import alarm


@pytest.fixture(scope="module")
def ntfy(tmp_path_factory):
    with ntfy_server(tmp_path_factory.mktemp("ntfy")) as server:
        yield server


async def deliver(settings, *records):
    settings = DestinationSettings(**settings, timeout_s=60)
    destination = listed_destination("phones", settings, lambda record: f"http://127.0.0.1/{record.id}")
    try:
        for record in records:
            await destination.deliver(record)
    finally:
        await destination.close()


def test_a_phone_rings_until_its_button_is_pressed_even_after_a_crash(ntfy, tmp_path):
    microvolts = SyntheticEcg(250, script=(Scene(), Scene(8, rhythm="vf"))).read(600 * 250).samples[0]
    np.savetxt(tmp_path / "ecg.csv", microvolts, "%d", header="ecg", comments="")
    source = {"type": "replay", "device": "p1", "path": "ecg.csv", "rate_hz": 250, "unit": "uV", "speed": 8}
    destinations = [ntfy.destination("team"), ntfy.destination("doctor", name="doctor", after_s=1)]
    config = {
        "sources": [source],
        "http": {"token": "a-token-of-the-monitor"},
        "notify": {"repeat_every_s": 0.5, "destinations": destinations, "kinds": ["ventricular_rhythm"]},
    }
    with running_monitor(tmp_path, config, ready=False) as monitor, ntfy.subscribed("team") as phone:
        first, second = next(phone), next(phone)
        assert (first["title"], first["priority"]) == ("p1: Ventricular rhythm", 5) and second[
            "priority"
        ] == 5
        assert "a-token" not in str(first)

        def told():
            return monitor.get("/api/v1/alarms?active=true")["alarms"][0]["told"]

        monitor.wait_for(lambda: [each["destination"] for each in told()] == ["ntfy-1", "doctor"])
        before = told()
        monitor.post("/api/v1/devices/p2/wearer", {"name": "Ben"}, "PATCH")  # answers once all is stored
        monitor.kill()
        monitor.config_path.write_text(monitor.config_path.read_text().replace("speed: 8", "speed: 0.1"))
        monitor.start(ready=False).wait_for(lambda: monitor.status("/api/v1/devices/p1") == 200)
        rung = len(ntfy.notifications("doctor"))
        monitor.wait_for(lambda: len(ntfy.notifications("doctor")) > rung)
        assert told() == before

        assert press(first).json() == {"acknowledged": True}
        assert monitor.get("/api/v1/alarms?active=true")["alarms"][0]["state"] == "acknowledged"
        last = next(each for each in phone if each["priority"] != 5)
        assert last["title"] == "p1: Ventricular rhythm acknowledged" and "actions" not in last
        assert ntfy.token not in monitor.log() and "/team" not in monitor.log()


async def test_only_an_emergency_has_top_priority_and_only_what_waits_has_a_button(ntfy):
    shown_as = {
        alarm("fall"): ("p1: Fall", 5, True),
        alarm("tachycardia"): ("p1: Tachycardia", 4, True),
        alarm("poor_signal", severity=1): ("p1: Poor signal", 4, True),
        alarm("low_battery"): ("p1: Low battery", 3, True),
        alarm(state="cleared", latched=True, reason="recovered"): ("p1: Asystole ended", 4, True),
        alarm(state="cleared", reason="removed"): ("p1: Asystole no longer watched", 2, False),
        trial_alarm(0)[0]: ("TEST raised", 5, True),
    }
    await deliver(ntfy.destination("levels"), *shown_as)
    shown = [(each["title"], each["priority"], "actions" in each) for each in ntfy.notifications("levels")]
    assert shown == list(shown_as.values())


async def test_a_name_stays_text_and_an_unwatched_emergency_says_so(ntfy):
    name = 'Åsa 李 "; view, *x*, http://a\\n'
    await deliver(
        ntfy.destination("text"), alarm(wearer=name, team="B", latched=True, paging=Paging(resent=1))
    )
    [shown] = ntfy.notifications("text")
    assert shown["title"] == f"{name} (B, p1): Asystole" and len(shown["actions"]) == 1
    assert shown["message"].startswith("No QRS complex for 4 s. Raised at ")
    assert shown["message"].endswith("cannot tell whether it lasts. It is still unacknowledged.")


async def test_the_recipe_lets_a_burst_through_and_keeps_strangers_out(ntfy):
    await deliver(ntfy.destination("burst"), *[alarm("lead_off")] * 80, alarm())
    assert ntfy.notifications("burst")[-1]["priority"] == 5
    assert direct("GET", f"{ntfy.url}/burst/json?poll=1").status_code == 403
    with pytest.raises(DeliveryError, match=r"403; check the login or notify.destinations\[phones\].token"):
        await deliver(ntfy.destination("burst", token=None), alarm())
