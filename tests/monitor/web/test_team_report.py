import math

import aiohttp
import numpy as np
import pytest

from monitor.analysis.settings import AlarmLimits
from monitor.model.events import ChannelVerdict, Gap, Second, Window
from monitor.model.wall_clock import WallClock
from monitor.model.wearers import NOBODY, WearerChange
from monitor.result import EventLog, Result
from monitor.wearers.changes import apply_change
from monitor.web.server import serve
from monitor.web.settings import HttpSettings
from monitor.web.team import routes
from tests.support.scripted_view import ScriptedView, session_info
from tests.support.statuses import alarm

START_S = 1_700_000_000.0
RED_1 = {0: WearerChange(name="Red 1", team="Red")}
# Rest, five minutes of work that peak early on, then a fall of 1 bpm every 2 s.
EFFORT = [70] * 100 + [160] * 20 + [164] + [160] * 279 + [160 - n / 2 for n in range(1, 181)] + [70] * 20
UNREAD = math.nan


def record(view, rates_bpm, changes, device="p1", began_s=0, gaps=()):
    """A session with these rates, one a second, and `changes` by their signal time."""
    wearer, timeline, session_id = NOBODY, (), f"s{len(view.infos)}"
    for time_s, change in changes.items():
        update = apply_change(wearer, change, AlarmLimits(), now_s=START_S + began_s + time_s, time_s=time_s)
        wearer, timeline = update.wearer, timeline + update.entries
    length_s, began_s = len(rates_bpm), START_S + began_s
    log = EventLog(Second(n + 1, None if math.isnan(bpm) else bpm, 0) for n, bpm in enumerate(rates_bpm))
    for start_s in range(0, length_s, 10):
        usable = bool(np.isfinite(rates_bpm[start_s : start_s + 10]).all())
        log.add([Window(start_s, start_s + 10, None, 0, (ChannelVerdict(usable, 0.5, (), ()),))])
    log.add(Gap(start_s, end_s, 0) for start_s, end_s in gaps)
    view.results[session_id] = Result([log], source=device, rate_hz=250, duration_s=length_s)
    view.infos[session_id] = session_info(
        session_id, device, started_at_s=began_s, duration_s=length_s, timeline=timeline
    )


@pytest.fixture
def view():
    return ScriptedView()


@pytest.fixture
async def get(view):
    async with serve(view, HttpSettings(port=0)) as url, aiohttp.ClientSession(url) as client:

        async def get(route="summary", start_s=0, end_s=3600, **query):
            query |= {"start_at_s": START_S + start_s, "end_at_s": START_S + end_s}
            async with client.get(f"/api/v1/team/{route}", params=query, raise_for_status=True) as reply:
                return (
                    (await reply.json())["wearers"]
                    if route == "summary"
                    else (await reply.text(), reply.headers)
                )

        yield get


async def test_peak_recovery_and_time_above_the_limit_in_force(view, get):
    record(view, EFFORT, {**RED_1, 300: WearerChange(limits={"tachycardia_bpm": 170})})
    for number, at_s in enumerate((110, 200, 4000)):
        view.history[number] = alarm("tachycardia", session_id="s0", raised_at_s=START_S + at_s)
    (wearer,) = await get(team="Red")
    assert (wearer["name"], wearer["watched_s"], wearer["readable_share"]) == ("Red 1", 600, 1)
    assert (wearer["peak_bpm"], wearer["peak_at_s"]) == (164, START_S + 121)
    # 156 is the last rate within 5 % of the peak.
    assert wearer["recovery_bpm"] == 156 - 30
    assert (wearer["above_limit_s"], wearer["alarms"]) == (200, {"tachycardia": 2})


@pytest.mark.parametrize(
    "rates_bpm",
    [EFFORT[:440], EFFORT[:450] + [UNREAD] * 150, EFFORT[:300] + [UNREAD] * 50 + [120] * 100],
    ids=["too short", "unreadable then", "its end unseen"],
)
async def test_a_recovery_that_was_not_seen_is_absent(view, get, rates_bpm):
    record(view, rates_bpm, RED_1)
    assert [(wearer["peak_bpm"], wearer["recovery_bpm"]) for wearer in await get()] == [(164, None)]


async def test_times_follow_the_stamps(view, get):
    async def wall_clock(_):
        return WallClock(START_S, (0, 605), (0, 5))

    record(view, EFFORT, RED_1)
    view.wall_clock = wall_clock
    assert (await get())[0]["peak_at_s"] == START_S + 122


async def test_without_a_rate_no_figure_is_made_up(view, get):
    record(view, [UNREAD] * 60, {})
    (wearer,) = await get()
    assert (wearer["name"], wearer["devices"], wearer["readable_share"]) == (None, ["p1"], 0)
    assert wearer["peak_bpm"] is wearer["above_limit_s"] is None
    assert "No heart rate could be read" in (await get("report"))[0]


async def test_lost_samples_and_a_patch_off_on_a_break_are_not_time_watched(view, get):
    rates_bpm = [70] * 100 + [UNREAD] * 100 + [70] * 50 + [UNREAD] * 50
    record(
        view,
        rates_bpm,
        {**RED_1, 90: WearerChange(break_s=900), 210: WearerChange(break_s=0)},
        gaps=[(280, 300)],
    )
    (wearer,) = await get()
    assert (wearer["watched_s"], wearer["break_s"], wearer["readable_share"]) == (180, 120, 0.75)


async def test_a_wearer_is_followed_over_devices_and_a_device_over_wearers(view, get, monkeypatch):
    monkeypatch.setattr(routes, "_PAGE", 2)
    record(view, [100] * 100, RED_1)
    record(view, [110] * 100, {0: WearerChange(name="Red 10", team="Red")}, began_s=100)
    record(view, [120] * 100, RED_1, "p2", began_s=50)
    record(view, [130] * 100, {0: WearerChange(name="Red 2", team="Red")}, "p3")
    record(view, [140] * 100, {0: WearerChange(name="Blue 1", team="Blue")}, "p4")
    assert [(w["name"], w["devices"], w["watched_s"], w["peak_bpm"]) for w in await get(team="Red")] == [
        ("Red 1", ["p1", "p2"], 150, 120),
        ("Red 2", ["p3"], 100, 130),
        ("Red 10", ["p1"], 100, 110),
    ]
    assert [(w["name"], w["watched_s"]) for w in await get(start_s=160, end_s=190)] == [("Red 10", 30)]


async def test_a_move_to_another_team_counts_from_its_time(view, get):
    record(view, [70] * 100 + [150] * 50, {30: RED_1[0], 100: WearerChange(team="Blue")})
    figures = [(w["watched_s"], w["peak_bpm"]) for team in ("Red", "Blue") for w in await get(team=team)]
    assert figures == [(100, 70), (50, 150)]
    assert "Nobody of this team" in (await get("report", team="Green"))[0]


async def test_users_text_stays_text_in_the_page_and_its_file_name(view, get):
    text = '<i id=injected>"a/b'
    record(view, EFFORT, {0: WearerChange(name=text, team=text), 5: WearerChange(note=text)})
    page, headers = await get("report", team=text, download="true")
    assert "<i id" not in page and page.count("&lt;i id=injected&gt;") == 5
    assert headers["Content-Disposition"] == 'attachment; filename="team-_i_id_injected__a_b.html"'
    assert "script-src" not in headers["Content-Security-Policy"]


async def test_a_team_is_one_however_its_name_is_capitalised(view, get):
    record(view, [70] * 100, RED_1)
    record(view, [70] * 100, {0: WearerChange(name="Red 1", team="RED")}, began_s=200)
    for query in ({"team": "red"}, {}):
        assert [(each["name"], each["watched_s"]) for each in await get(**query)] == [("Red 1", 200)]
