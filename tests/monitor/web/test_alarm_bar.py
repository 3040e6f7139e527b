"""The alarm bar and the faults' banner in Chromium."""

import re
from dataclasses import replace

from playwright.sync_api import expect

from monitor.alarms.kinds import KINDS
from monitor.model.alarm_record import Paging, Recipient
from monitor.model.wearers import Wearer
from tests.support.pages import COUNT_TONES, alarmed, ended, tile
from tests.support.scripted_view import ScriptedView, serving
from tests.support.statuses import alarm, status
from tests.support.system import wait_for


def test_alarms_sound_until_acknowledged_and_again_when_the_monitor_says_so(page):
    view = ScriptedView(alarmed("p1", "asystole"), alarmed("p2", "lead_off"))
    with serving(view) as url:
        page.add_init_script(COUNT_TONES)
        # Playwright's own scripts count as a user's gesture, so the browser's block is set up by hand.
        page.add_init_script(
            "AudioContext = class extends AudioContext { constructor() { super(); this.suspend(); } }"
        )
        page.goto(url)
        expect(page).to_have_title("(2) p1: Asystole · patchwatch")
        expect(page.locator("#sound-notice")).to_contain_text("Alarms are silent")
        page.click("#sound-notice")
        expect(page.locator("#sound-notice")).to_be_hidden()
        wait_for(lambda: page.evaluate("tones.includes(880)"), what="the urgent tone")
        assert not page.evaluate("tones.includes(440)")

        page.get_by_label("Acknowledge p1 · Asystole").click()
        expect(page.locator('.alarm[data-state="acknowledged"]')).to_contain_text("Asystole")
        wait_for(lambda: page.evaluate("tones.at(-1) === 440"), what="the technical tone")

        view.set(status("p1", alarms=(alarm("asystole", repeat=1),)))
        expect(page.locator(".alarm").first.locator("strong")).to_have_text("Again")
        wait_for(lambda: page.evaluate("tones.at(-1) === 880"), what="the urgent tone again")


def test_a_wearer_takes_one_line_with_the_worst_that_sounds_first(page):
    view = ScriptedView(
        alarmed("p1", "low_battery", "tachycardia", "ventricular_rhythm"),
        status("p2", alarms=(alarm("fall", "p2", late=True, latched=True),)),
        status("p3", alarms=(alarm("lead_off", "p3"), alarm("asystole", "p3", state="acknowledged"))),
    )
    with serving(view) as url:
        page.goto(url)
        expect(page.locator(".alarm b")).to_have_text(
            ["p1 · Ventricular rhythm", "p2 · Fall", "p3 · Patch loose"]
        )
        expect(page.locator(".alarm").first).to_contain_text("also tachycardia, low battery")
        expect(page.locator(".alarm strong")).to_have_text(["Late", "Unwatched"])
        page.get_by_label("Acknowledge p1 · Ventricular rhythm").click()
        wait_for(lambda: {each.state for each in view.statuses["p1"].alarms} == {"acknowledged"})
        assert view.history["p2-fall"].state == "raised"


def test_an_alarm_that_ended_unseen_outlasts_a_reload_and_a_lesser_acknowledgement(page):
    view = ScriptedView(alarmed("p1", "bradycardia", cleared_unseen=(ended("asystole"),)))
    with serving(view) as url:
        page.goto(url)
        expect(page.locator(".alarm")).to_contain_text(re.compile("Bradycardia.*also asystole .ended"))
        page.get_by_label("Acknowledge p1 · Bradycardia").click()
        expect(page.locator(".alarm button")).to_have_text("Dismiss asystole")
        view.set(replace(view.statuses["p1"], alarms=()))
        page.reload()
        expect(page.locator(".alarm")).to_contain_text(re.compile("p1 · AsystoleEnded.* ago, unacknowledged"))
        expect(tile(page, "p1")).to_contain_text("Asystole, ended")
        expect(page).to_have_title("patchwatch")
        page.get_by_label("Dismiss p1 · Asystole").click()
        expect(page.locator("#no-alarms")).to_be_visible()
        assert view.history["p1-asystole"].acknowledged_at_s


def test_after_a_hand_over_an_alarm_keeps_its_own_wearer_s_name(page):
    left = alarm("asystole", session_id="earlier", latched=True, wearer="Red 1")
    alarms = (left, alarm("low_battery", wearer="Red 2"))
    with serving(ScriptedView(status(wearer=Wearer("Red 2"), alarms=alarms))) as url:
        page.goto(url)
        expect(page.locator(".alarm b")).to_have_text(["Red 1 · Asystole", "Red 2 · Low battery"])
        expect(page.locator(".alarm strong")).to_have_text("Unwatched")
        expect(page.locator(".tile .earlier")).to_have_text("Red 1: Asystole, unwatched")
        expect(page.locator(".tile header")).to_have_text("Red 2Low battery")


def test_a_live_arrest_stays_the_tile_s_own_when_its_wearer_is_named_or_renamed(page):
    view = ScriptedView(
        status("p1", wearer=Wearer("Red 1"), alarms=(alarm(session_id="before a reboot"),)),
        status("p2", wearer=Wearer("Red 2"), alarms=(alarm(device="p2", wearer="Rde 2"),)),
    )
    with serving(view) as url:
        page.goto(url)
        expect(page.locator(".tile .status")).to_have_text(["Asystole", "Rde 2: Asystole"])


def test_every_kind_has_the_name_order_and_urgency_of_the_table(page):
    with serving(ScriptedView(*(alarmed(kind, kind) for kind in sorted(KINDS)))) as url:
        page.goto(url)
        expect(page.locator(".tile .status")).to_have_text([kind.label for kind in KINDS.values()])
        levels = page.locator(".tile").evaluate_all("tiles => tiles.map((tile) => tile.dataset.level)")
        assert levels == [kind.urgency for kind in KINDS.values()]


def test_a_fault_that_replaces_a_silenced_one_sounds(page):
    view = ScriptedView(status())
    view.health_changes = {"problems": ("the disk is full: 12 MB are waiting",), "sources": {"mqtt": False}}
    with serving(view) as url:
        page.add_init_script(COUNT_TONES)
        page.goto(url)
        banner = page.locator("#problems")
        expect(banner).to_contain_text(re.compile("The disk is full.*Not connected to mqtt"))
        banner.get_by_text("Silence").click()
        view.health_changes = {"problems": ("the disk is full: 13.5 MB are waiting",)}
        expect(banner).to_contain_text("13.5 MB")
        expect(banner.get_by_text("Silence")).to_have_count(0)

        page.evaluate("tones.length = 0")
        view.health_changes = {"problems": ("the analysis fails for p1",)}
        wait_for(lambda: page.evaluate("tones.includes(660)"), what="the tone for a fault")
        expect(banner.get_by_text("Silence")).to_be_visible()


def test_an_emergency_shows_who_was_told_and_when_but_a_repeat_is_not_a_reminder(page):
    told = (Recipient("north", 1_800_000_001.0), Recipient("doctor", 1_800_000_122.0), Recipient("failing"))
    view = ScriptedView(status("p1", alarms=(alarm(paging=Paging(resent=2, recipients=told)),)))
    words = re.compile(r"Sent to north at \d+:\d\d:01[^,]*, doctor at \d+:\d\d:02[^,]*$")
    with serving(view) as url:
        page.goto(url)
        expect(page.locator(".alarm a")).to_have_text(words)
        expect(page.locator(".alarm strong")).to_have_count(0)
        expect(page.locator(".alarm button")).to_be_enabled()  # a new line ignores presses for a moment
        page.locator(".alarm a").click()
        expect(page.locator(".history summary div")).to_have_text(words)
