"""Find, teams, the focus, Back and logging out, in Chromium on a phone."""

import pytest
from playwright.sync_api import expect

from monitor.model.wearers import Wearer
from tests.support.pages import PHONE, alarmed, log_in, tile
from tests.support.scripted_view import ScriptedView, serving, session_info
from tests.support.statuses import status

PASSWORD = "a password for tests"


@pytest.fixture
def page(page):
    page.set_viewport_size(PHONE)
    return page


def test_find_ignores_accents_and_tells_of_matches_in_other_teams(page):
    view = ScriptedView(
        status("p1", wearer=Wearer("Équipe 1", "red")),
        status("p2", wearer=Wearer("Equipe 2", "Red")),
        status("p3", wearer=Wearer("Røde 3", "Blue")),
    )
    with serving(view) as url:
        page.goto(url)
        expect(page.locator(".team h3")).to_have_text(["Blue", "Red"])
        expect(page.locator("#team option")).to_have_text(["All teams", "Blue", "Red"])
        page.select_option("#team", "Red")
        for query in ("equipe", "ÉQUIPE"):
            page.fill("#search", query)
            expect(page.locator(".tile h2")).to_have_text(["Équipe 1", "Equipe 2"])
            expect(page.locator("#other-teams")).to_be_hidden()
        page.fill("#search", "rode")
        expect(page.locator("#other-teams")).to_contain_text("1 match outside team Red")
        page.get_by_text("Show all teams").click()
        expect(page.locator(".tile h2")).to_have_text(["Røde 3"])


def test_a_tile_keeps_the_focus_as_it_rises_and_sinks(page):
    view = ScriptedView(*(status(f"p{n}") for n in range(3)))
    with serving(view) as url:
        page.goto(url)
        tile(page, "p2").focus()
        for change, order in ((alarmed("p2", "fall"), "201"), (status("p2"), "012")):
            view.set(change)
            expect(page.locator(".tile h2")).to_have_text([f"p{n}" for n in order])
            expect(tile(page, "p2")).to_be_focused()


def test_back_closes_a_dialog_and_returns_to_the_same_place(page):
    sessions = [session_info(f"s{n}", f"p{n}") for n in range(60)]
    with serving(ScriptedView(*(status(f"p{n}") for n in range(40)), sessions=sessions)) as url:

        def leave_by_and_return_to(link):
            link.focus()
            top = link.bounding_box()["y"]
            page.keyboard.press("Enter")
            page.get_by_text("Edit wearer").press("Enter")
            expect(page.locator("dialog")).to_be_visible()
            page.go_back()
            expect(page.locator("dialog")).to_have_count(0)
            expect(link).to_be_focused()
            assert link.bounding_box()["y"] == top

        page.goto(url)
        page.click("#sound-notice")
        expect(page.locator("#sound-notice")).to_be_hidden()
        leave_by_and_return_to(tile(page, "p30"))
        page.click("#sessions-tab")
        page.get_by_text("Show older").click()
        leave_by_and_return_to(page.locator('[data-session="s3"] a').first)


def test_logging_out_ends_the_other_tabs_which_say_so_and_come_back_with_the_login(page):
    with serving(ScriptedView(alarmed("p1", "asystole")), password=PASSWORD) as url:
        page.goto(url + "#/devices/p1")
        log_in(page, PASSWORD)
        expect(page.locator(".alarm")).to_be_visible()
        other = page.context.new_page()
        other.goto(url)
        other.get_by_label("Log out").click()
        expect(page.locator("#cover h1")).to_have_text("Logged out")
        expect(page).to_have_title("LOGGED OUT · patchwatch")
        expect(page.locator(".alarm")).to_be_hidden()
        log_in(other, PASSWORD)
        expect(page.locator(".alarm")).to_be_visible()

        other.get_by_label("Log out").click()
        page.get_by_text("Log in again").click()
        log_in(page, PASSWORD)
        expect(page.locator("#page h1")).to_have_text("p1")
