"""A link acknowledges one alarm, for a while, and does nothing else."""

import time
from types import SimpleNamespace

import pytest

from monitor.notify.message import trial_alarm
from monitor.web import acknowledge_link
from monitor.web.acknowledge_link import AcknowledgeLinks
from monitor.web.settings import HttpSettings
from tests.support.ntfy import direct
from tests.support.scripted_view import ScriptedView, serving
from tests.support.statuses import alarm, status

PASSWORD = "the right password"


@pytest.fixture
def served():
    view = ScriptedView(*(status(name, alarms=(alarm(device=name),)) for name in ("p1", "p2")))
    with serving(view, password=PASSWORD) as url:
        yield SimpleNamespace(
            url=url,
            link=AcknowledgeLinks(HttpSettings(password=PASSWORD), url).make,
            states=lambda: [each.alarms[0].state for each in view.statuses.values()],
        )


def test_it_needs_no_login_and_may_be_pressed_twice_or_from_a_web_app(served):
    link = served.link(alarm())
    assert direct("POST", link).json() == {"acknowledged": True}
    again = direct("POST", link, headers={"Origin": "http://127.0.0.1:2586", "Host": "laptop.local"})
    assert (again.status_code, again.headers["Access-Control-Allow-Origin"]) == (200, "*")
    assert served.states() == ["acknowledged", "raised"]


def test_it_opens_nothing_else(served):
    link = served.link(alarm())
    start, made_at_s, signature = link.rsplit("/", 2)
    changed = [
        link.replace("p1-asystole", "p2-asystole"),
        f"{start}/{int(made_at_s) + 1}/{signature}",
        f"{start}/soon/é",
        AcknowledgeLinks(HttpSettings(password="an earlier password"), served.url).make(alarm()),
    ]
    assert [direct("POST", each).status_code for each in changed] == [403] * 4
    assert direct("GET", link).status_code == 401
    as_token = {"Authorization": f"Bearer {signature}"}
    assert direct("GET", f"{served.url.rstrip('/')}/api/v1/alarms", headers=as_token).status_code == 401
    assert served.states() == ["raised", "raised"]


@pytest.mark.parametrize(("age_s", "is_taken"), [(3000, True), (3700, False), (-4200, False)])
def test_it_expires_also_if_the_clock_is_set_back(served, monkeypatch, age_s, is_taken):
    link = served.link(alarm())
    monkeypatch.setattr(acknowledge_link, "time", SimpleNamespace(time=lambda: time.time() + age_s))
    assert ("expired" not in direct("POST", link).text) == is_taken
    assert (served.states()[0] == "acknowledged") == is_taken


def test_the_button_of_a_test_alarm_works_and_that_of_an_unknown_one_does_not(served):
    assert direct("POST", served.link(trial_alarm(0)[0])).status_code == 200
    assert direct("POST", served.link(alarm(device="p9"))).status_code == 404
