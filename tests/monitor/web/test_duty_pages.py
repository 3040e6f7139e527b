"""Releasing a device, closing an emergency, and forms that outlast a hand-over, in Chromium on a phone."""

import re
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from monitor.model.events import Second
from monitor.model.wearers import Wearer
from tests.support.pages import PHONE, alarmed, line, tile
from tests.support.scripted_view import ScriptedView, serving, session_info
from tests.support.statuses import alarm, status

RED_1, RED_2 = Wearer("Red 1", id="first"), Wearer("Red 2", id="second")


@pytest.fixture
def page(page):
    page.set_viewport_size(PHONE)
    return page


def test_an_unwatched_emergency_stays_in_trouble_until_it_is_closed_by_name(page):
    view = ScriptedView(alarmed("p1", "asystole", latched=True, wearer=RED_1))
    view.set(replace(view.statuses["p1"], wearer=RED_2))
    with serving(view) as url:
        page.goto(url)
        page.get_by_label("Acknowledge Red 1 · Asystole").click()
        expect(line(page, "Red 1")).to_contain_text("UnwatchedAcknowledged")
        expect(page.locator(".count").first).to_have_text("1 in trouble")
        left = view.statuses["p1"].alarms
        view.set(status(wearer=RED_2, alarms=(*left, alarm("tachycardia", wearer="Red 2"))))
        expect(page.locator(".count").first).to_have_text("2 in trouble")
        page.get_by_label("Close Red 1 · Asystole").click()
        expect(page.locator("dialog h2")).to_have_text("Close the asystole alarm of Red 1?")
        page.get_by_text("Close alarm").click()
        expect(page.locator(".alarm b")).to_have_text(["Red 2 · Tachycardia"])
        tile(page, "p1").click()
        expect(page.locator(".history")).to_contain_text(re.compile("closed by a person.*Red 1"))


def test_close_is_offered_only_where_it_can_work_and_a_refusal_is_told(page):
    seen = alarmed("seen", "asystole", "low_battery", state="acknowledged")
    hiding = ("device_fault", "lead_off", "no_data", "poor_signal")
    view = ScriptedView(
        seen,
        alarmed("sounding", "asystole", latched=True),
        alarmed("warned", "tachycardia", "lead_off", state="acknowledged"),
        status("over", alarms=(alarm("fall", "over", late=True, latched=True, end_s=70.0),)),
        *(alarmed(kind, "fall", kind, state="acknowledged") for kind in hiding),
    )
    with serving(view) as url:
        page.goto(url + "#/devices/lead_off")
        page.click("#more-alarms")
        closable = page.locator(".alarm", has=page.get_by_role("button", name="Close"))
        expect(closable.locator("b")).to_have_text([f"{kind} · Fall" for kind in hiding])
        expect(line(page, "over").locator("strong")).to_have_text(["Late", "Ended"])
        page.locator(".notice").get_by_text("Close").click()
        view.set(alarmed("lead_off", "fall", state="acknowledged"))
        page.get_by_text("Close alarm").click()
        expect(page.locator("dialog .error")).to_contain_text("still seen in the live signal")


def test_a_silent_device_is_released_from_its_acknowledged_alarm(page):
    view = ScriptedView(alarmed("p1", "no_data", wearer=RED_1, live=False))
    with serving(view) as url:
        page.goto(url)
        page.get_by_label("Acknowledge Red 1 · No data").click()
        page.get_by_label("Release Red 1").click()
        expect(page.locator("dialog h2")).to_have_text("Release Red 1 from p1?")
        expect(page.locator("dialog")).not_to_contain_text("emergency")
        page.locator("dialog .primary").click()
        expect(tile(page, "p1").locator(".status")).to_have_text("Off duty")
        expect(page.locator(".count")).to_contain_text(["0 patches to check", "1 off duty"])


def test_release_warns_of_an_open_emergency_which_keeps_its_name(page):
    with serving(ScriptedView(alarmed("p1", "asystole", wearer=RED_1))) as url:
        page.goto(url + "#/devices/p1")
        release = page.locator(".wearer").get_by_text("Release")
        release.click()
        expect(page.locator("dialog")).to_contain_text("An emergency is open: Red 1 · Asystole")
        page.locator("dialog .primary").click()
        expect(page.locator(".toolbar .badge")).to_have_text("Off duty")
        expect(page.locator(".notice b")).to_have_text("Red 1: Asystole, unwatched.")
        expect(release).to_have_count(0)


@pytest.mark.parametrize(
    ("button", "wearer"),
    [
        ("Edit wearer", RED_1),
        ("Edit wearer", Wearer()),
        ("Hand over", RED_1),
        ("Break", RED_1),
        ("Release", RED_1),
    ],
)
def test_a_form_opened_before_a_hand_over_is_refused_and_keeps_what_was_typed(page, button, wearer):
    view = ScriptedView(status(wearer=wearer))
    with serving(view) as url:
        page.goto(url + "#/devices/p1")
        page.locator(".wearer").get_by_text(button).click()
        inputs = page.locator("dialog [name=name]").all()
        for each in inputs:
            each.fill("Red 3")
        view.set(status(wearer=RED_2))
        expect(page.locator(".wearer")).to_contain_text("Red 2")
        page.locator("dialog .primary").click()
        expect(page.locator("dialog .error")).to_have_text(
            "Nothing was saved, because p1 changed hands meanwhile and is now worn by Red 2."
        )
        assert [each.input_value() for each in inputs] == ["Red 3"] * len(inputs)
        assert view.statuses["p1"].wearer == RED_2


def test_a_note_begun_before_a_hand_over_reaches_the_next_wearer_only_on_request(page):
    walking = Second(100.0, 72.0, 0, activity="walking")
    view = ScriptedView(status(wearer=RED_1), sessions=[session_info(ended_at_s=None)])
    with serving(view) as url:
        page.goto(url + "#/devices/p1")
        page.get_by_label("Note").fill("Feels")
        view.set(status(wearer=RED_2, second=walking))
        expect(page.locator(".wearer")).to_contain_text("Red 2")
        page.get_by_label("Note").fill("Feels dizzy")
        page.keyboard.press("Enter")
        expect(page.locator(".timeline .error")).to_contain_text("changed hands")
        expect(page.get_by_label("Note")).to_have_value("Feels dizzy")
        assert view.infos["p1-session"].timeline == ()
        page.get_by_text("Add it for Red 2").click()
        expect(page.locator(".timeline li")).to_contain_text("Feels dizzy")
        page.get_by_text("Standing now").click()
        expect(page.locator(".timeline li")).to_have_count(2)
        assert [change.wearer_id for _, change in view.changes if change.standing] == ["second"]


def test_a_faulty_device_says_its_cause_once_and_is_not_said_to_be_silent(page):
    cause = "It sends the same samples again and again."
    with serving(
        ScriptedView(alarmed("p1", "device_fault", detail=cause, live=False, link_detail=cause))
    ) as url:
        page.goto(url)
        expect(tile(page, "p1")).to_contain_text("cannot be believed")
        assert tile(page, "p1").inner_text().count(cause) == 1
