"""Names, teams, breaks and notes in Chromium."""

import re
import time
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from monitor.model.events import Second
from monitor.model.wearers import TimelineEntry, Wearer, WearerChange
from tests.support.pages import alarmed, log_in, tile
from tests.support.scripted_view import ScriptedView, serving, session_info
from tests.support.statuses import status
from tests.support.system import wait_for

LYING = Second(100.0, 72.0, 0, rhythm="atrial_fibrillation", activity="still", posture="lying")
# Wider than any system's font, whichever this machine has.
WIDE_LETTERS = """
const sheet = new CSSStyleSheet();
sheet.replaceSync("* { letter-spacing: 0.2em !important }");
document.adoptedStyleSheets = [sheet];
"""
OVERFLOWING = """() => [document.documentElement, ...document.querySelectorAll("dialog")]
  .filter((node) => node.scrollWidth > node.clientWidth).map((node) => node.tagName)"""
NOTE_LETTERS = """
window.letters = new Set();
const fillText = CanvasRenderingContext2D.prototype.fillText;
CanvasRenderingContext2D.prototype.fillText = function (text, ...place) {
  letters.add(text);
  fillText.call(this, text, ...place);
};
"""


def open_session(wearer):
    began_s = time.time() - 120
    timeline = (TimelineEntry("note", 0.0, began_s, wearer.name, wearer),)
    return session_info(started_at_s=began_s, ended_at_s=None, grade=None, timeline=timeline)


def test_tiles_group_and_filter_by_team_and_no_filter_hides_an_alarm(page):
    view = ScriptedView(
        status("p1", wearer=Wearer("Amber 10", "Amber")),
        status("p2", wearer=Wearer("Amber 2", "Amber")),
        status("p3", wearer=Wearer("Blue 1", "Blue")),
        status("p4"),
    )
    shown = page.locator("#tiles :is(h2, h3)")
    with serving(view) as url:
        page.goto(url)
        expect(shown).to_have_text(["Amber", "Amber 2", "Amber 10", "Blue", "Blue 1", "No team", "p4"])
        view.set(alarmed("p3", "fall", "lead_off", wearer=Wearer("Blue 1", "Blue"), second=LYING))
        expect(shown).to_have_text(["Blue", "Blue 1", "Amber", "Amber 2", "Amber 10", "No team", "p4"])
        expect(tile(page, "p3")).to_contain_text(re.compile("Fall.*No ECG.*Lying still"))
        page.get_by_label("Group by team").click()
        page.reload()
        expect(shown).to_have_text(["Blue 1", "Amber 2", "Amber 10", "p4"])
        page.select_option("#team", "Amber")
        expect(shown).to_have_text(["Amber 2", "Amber 10"])
        expect(page.locator(".alarm b")).to_have_text("Blue 1 · Fall")
        expect(page.locator(".count").first).to_have_text("1 in trouble")


def test_a_break_is_shown_plainly_ends_by_itself_and_covers_no_rhythm_alarm(page):
    resting = Wearer(break_until_s=time.time() + 600)
    view = ScriptedView(status("p1", wearer=resting, live=False), alarmed("p2", "asystole", wearer=resting))
    with serving(view) as url:
        page.goto(url)
        expect(page.locator(".tile .status")).to_have_text(["Asystole", "On break"])
        expect(tile(page, "p1")).to_contain_text(re.compile(r"On break until \d\d:\d\dNot watched"))
        expect(tile(page, "p2").locator("canvas")).to_be_visible()
        expect(page.locator(".count")).to_contain_text(["1 in trouble", "0 patches to check", "1 on break"])
        view.set(status("p1", wearer=Wearer(break_until_s=time.time() + 0.5), live=False))
        expect(page.locator(".tile .status")).to_have_text(["Asystole", "Not live"])


def test_a_wearer_is_named_noted_rested_and_handed_over_on_a_phone(page):
    wearer = Wearer(limits={"asystole_s": 3})
    view = ScriptedView(status(second=LYING, wearer=wearer), sessions=[open_session(wearer)])
    view.set(
        replace(view.statuses["p1"], hrv=replace(status().hrv, rmssd_ms=None, reason="atrial_fibrillation"))
    )
    dialog, card = page.locator("dialog"), page.locator(".wearer")
    with serving(view) as url:
        page.add_init_script(NOTE_LETTERS)
        page.set_viewport_size({"width": 360, "height": 740})
        page.goto(url + "#/devices/p1")
        vitals = "RhythmAtrial fibrillation.*MovementStillLying.*None in atrial fibrillation"
        expect(page.locator(".vitals")).to_contain_text(re.compile(vitals))
        wait_for(lambda: page.evaluate("letters.has('V')"), what="a ventricular beat's mark")

        card.get_by_text("Edit wearer").click()
        dialog.get_by_label("Name or call sign").fill("Amber 1")
        dialog.get_by_label("Team").fill("Amber")
        dialog.get_by_label("Profile").select_option("exertion")
        dialog.get_by_label("Highest bpm").fill("1700")
        dialog.get_by_text("Save").click()
        expect(dialog.get_by_role("alert")).to_contain_text("Highest bpm must be less than or equal to 300")
        dialog.get_by_label("Highest bpm").fill("170")
        dialog.get_by_text("Save").click()
        expect(page.locator("#page h1")).to_have_text("Amber 1")
        expect(card).to_contain_text("ProfileExertionOwn limits40–170 bpm")
        assert view.statuses["p1"].wearer.limits == {
            "asystole_s": 3,
            "profile": "exertion",
            "tachycardia_bpm": 170,
        }
        expect(page.locator(".timeline li").first).to_contain_text("highest bpm 140 → 170")

        page.get_by_label("Note").fill("Entered the building")
        page.keyboard.press("Enter")
        expect(page.locator(".timeline li").first).to_contain_text("Entered the building")
        card.get_by_text("Standing now").click()
        expect(page.locator(".timeline li").first).to_contain_text("Standing now")
        card.get_by_role("button", name="Break").click()
        dialog.get_by_text("Begin break").click()
        expect(page.locator(".timeline li").first).to_contain_text("On break for 15 min")
        card.get_by_text("End break").click()
        expect(page.locator(".timeline li").first).to_contain_text("Back from break")

        page.click("#sessions-tab")
        page.get_by_text("Team report").click()
        dialog.get_by_label("Team").fill("Amber")
        with page.expect_popup() as opened:
            dialog.get_by_text("Open").click()
        expect(opened.value.locator("#summary tbody th")).to_have_text("Amber 1p1")
        assert opened.value.pdf().startswith(b"%PDF")
        opened.value.close()

        page.locator("tbody a").first.click()
        first_id = view.statuses["p1"].wearer.id
        card.get_by_text("Hand over").click()
        dialog.get_by_label("Name or call sign").fill("Amber 2")
        page.keyboard.press("Enter")
        expect(page.locator("#page h1")).to_have_text("Amber 2")
        hand_over = WearerChange(hand_over=True, name="Amber 2", team="Amber", limits={}, wearer_id=first_id)
        assert ("p1", hand_over) in view.changes


@pytest.mark.parametrize("style", ["", WIDE_LETTERS], ids=["this font", "wide letters"])
def test_every_page_fits_a_phone_whatever_the_font_and_the_names(page, style):
    wearer = Wearer("W" * 60, "M" * 60, {}, time.time() + 600)
    view = ScriptedView(
        alarmed("p1", "ventricular_rhythm", detail="W" * 80, wearer=wearer, second=LYING),
        *(alarmed(kind, kind) for kind in ("lead_off", "no_data", "atrial_fibrillation")),
        status("p" * 64, wearer=wearer),
        sessions=[open_session(wearer)],
    )
    view.health_changes = {"problems": ("W" * 80,)}

    def fits(selector):
        page.locator(selector).first.wait_for()
        return page.evaluate(OVERFLOWING) == []

    with serving(view, password="a password for tests") as url:
        page.add_init_script(style)
        page.set_viewport_size({"width": 360, "height": 740})
        page.goto(url)
        assert fits(".login")
        log_in(page, "a password for tests")
        page.locator("#log-out").wait_for()
        assert fits(".tile")
        page.click("#more-alarms")
        assert fits("#acknowledge-technical")
        page.goto(url + "#/sessions")
        assert fits("tbody tr")
        page.goto(url + "#/devices/p1")
        assert all(map(fits, (".vitals", ".trend", ".timeline li", ".history summary", ".wearer dd")))
        page.get_by_text("Edit wearer").dispatch_event("click")
        assert fits("dialog")
        page.goto(url + "api/v1/team/report")
        assert fits("#summary tbody")
