import time
from dataclasses import replace
from types import SimpleNamespace

from monitor.fleet import device_states
from monitor.fleet.device_states import DeviceStates
from tests.support.patches import eventually
from tests.support.statuses import alarm, status


async def test_a_deposed_owner_is_not_believed_and_a_silent_one_s_numbers_go(cluster, monkeypatch):
    clock = SimpleNamespace(now_s=time.monotonic())
    monkeypatch.setattr(device_states, "time", SimpleNamespace(monotonic=lambda: clock.now_s))
    states, current = DeviceStates(cluster), status(alarms=(alarm(),))
    await states.open()
    await states.put(0, 9, [current])
    await states.put(0, 8, [status(heart_rate_bpm=60.0)])
    await states.put(1, 1, [])
    await eventually(lambda: states.is_fresh(1))
    assert states.statuses(0) == [current]

    clock.now_s += 4
    [stale] = states.statuses(0)
    assert "does not answer" in stale.link_detail
    gone = {"live": False, "heart_rate_bpm": None, "window": None, "hrv": None}
    assert stale == replace(current, **gone, data_age_s=stale.data_age_s, link_detail=stale.link_detail)
    assert stale.data_age_s > 4
