import time

import aiohttp
import pytest

from monitor.analysis.settings import AlarmLimits
from monitor.web.names import LIMIT_NAMES
from monitor.web.server import serve
from monitor.web.settings import HttpSettings
from tests.support.scripted_view import ScriptedView, session_info
from tests.support.statuses import status


@pytest.fixture
async def ask():
    view = ScriptedView(status("p1"), status("p2"), sessions=[session_info(ended_at_s=None)])
    async with serve(view, HttpSettings(port=0)) as url, aiohttp.ClientSession(url) as client:

        async def ask(request_line, expected=200, **options):
            method, path = request_line.split()
            async with client.request(method, f"/api/v1/{path}", **options) as response:
                assert response.status == expected, await response.text()
                return await response.json()

        yield ask


async def test_a_key_that_is_left_out_stays_and_null_takes_it_away(ask):
    await ask("PATCH devices/p1/wearer", json={"name": "Røde 1 🚒", "limits": {"profile": "exertion"}})
    wearer = await ask("PATCH devices/p1/wearer", data='{"team": "Red"}')
    assert wearer == await ask("GET devices/p1/wearer")
    assert wearer.pop("limits_in_force")["tachycardia_bpm"] == 190
    assert wearer == {
        "id": wearer["id"],
        "name": "Røde 1 🚒",
        "team": "Red",
        "limits": {"profile": "exertion"},
        "break_ends_at_s": None,
    }
    assert [device["wearer"] for device in (await ask("GET devices?team=Red"))["devices"]] == [wearer]
    assert (await ask("GET sessions"))["sessions"][0]["wearer"] == "Røde 1 🚒"
    wearer = await ask("PATCH devices/p1/wearer", json={"name": None, "limits": None})
    assert (wearer["name"], wearer["team"], wearer["limits"]) == (None, "Red", {})


async def test_a_change_for_a_wearer_who_has_been_replaced_is_refused(ask):
    first = await ask("PATCH devices/p1/wearer", json={"name": "Red 1", "wearer_id": None})
    second = await ask("POST devices/p1/hand-over", json={"name": "Red 2", "wearer_id": first["id"]})
    for request_line in ("PATCH wearer", "POST hand-over", "POST release", "POST break", "DELETE break"):
        for stale_id in (first["id"], None):
            await ask(request_line.replace(" ", " devices/p1/"), 409, json={"wearer_id": stale_id})
    await ask("POST devices/p1/release", json={"wearer_id": second["id"]})
    assert (await ask("GET devices/p1"))["on_duty"] is False


async def test_a_team_is_found_in_any_case(ask):
    await ask("PATCH devices/p1/wearer", json={"team": "Straße"})
    await ask("PATCH devices/p2/wearer", json={"team": "STRASSE"})
    assert len((await ask("GET devices?team=strasse"))["devices"]) == 2


def test_every_limit_has_plain_words():
    assert set(LIMIT_NAMES) == set(AlarmLimits.model_fields) - {"profile"}


async def test_every_limit_of_the_configuration_can_be_a_wearer_s_own(ask):
    limits = AlarmLimits(profile="exertion", atrial_fibrillation=True, motionless_s=None).model_dump()
    assert (await ask("PATCH devices/p1/wearer", json={"limits": limits}))["limits_in_force"] == limits
    (entry,) = (await ask("GET sessions/p1-session/timeline"))["timeline"]
    assert "atrial_fibrillation off → on" in entry["text"]


async def test_breaks_and_notes_are_in_the_timeline_with_their_times(ask):
    before_s = time.time()
    assert (await ask("POST devices/p1/break"))["break_ends_at_s"] >= before_s + 900
    assert (await ask("DELETE devices/p1/break"))["break_ends_at_s"] is None
    await ask("POST devices/p1/standing")
    await ask("POST devices/p1/notes", json={"text": "Entered the building"})
    timeline = (await ask("GET sessions/p1-session/timeline"))["timeline"]
    assert [entry["kind"] for entry in timeline] == ["break", "break", "standing", "note"]
    assert all(entry["time_s"] == 120 and before_s <= entry["made_at_s"] <= time.time() for entry in timeline)


@pytest.mark.parametrize(
    ("request_line", "body", "code", "words"),
    [
        ("PATCH devices/p1/wearer", "name=Red", 400, "a JSON object in UTF-8, with name, team, limits"),
        ("PATCH devices/p1/wearer", "[" * 9000, 400, "a JSON object"),
        ("PATCH devices/p1/wearer", b'{"name": "\xff"}', 400, "UTF-8"),
        ("PATCH devices/p1/wearer", '{"name": "\\ud800"}', 400, "UTF-8"),
        ("PATCH devices/p1/wearer", '{"nmae": "Red"}', 400, "unknown key 'nmae'"),
        ("PATCH devices/p1/wearer", '{"name": 1}', 400, "name: input should be a valid string"),
        ("PATCH devices/p1/wearer", '{"limits": {"no_data_s": [1]}}', 400, "limits.no_data_s"),
        ("PATCH devices/p1/wearer", '{"limits": {"no_data_s": NaN}}', 422, "no_data_s must be"),
        ("PATCH devices/p1/wearer", '{"name": "a\\nb"}', 422, "one line"),
        ("PATCH devices/p1.*/wearer", "{}", 400, "a device name is"),
        ("POST devices/p1/break", '{"duration_s": 0}', 400, "greater than 0"),
        ("POST devices/p1/notes", "", 400, "text: field required"),
        ("POST devices/p1/notes", '{"text": "%s"}' % ("x" * 20_000), 413, "too large"),
        ("POST devices/p2/notes", '{"text": "Went in"}', 422, "no open session"),
        ("GET sessions/nothing/timeline", None, 404, "no session"),
        ("GET team/summary?start_at_s=1e10", None, 400, "in the past"),
        ("GET team/report?start_at_s=0", None, 400, "31 days"),
        ("GET team/report?taem=Red", None, 400, "unknown parameter"),
    ],
    ids=lambda value: str(value)[:30],
)
async def test_a_wrong_request_is_told_why_and_changes_nothing(ask, request_line, body, code, words):
    assert words in (await ask(request_line, code, data=body))["error"]
    assert (await ask("GET sessions/p1-session/timeline"))["timeline"] == []
