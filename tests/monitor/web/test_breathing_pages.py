"""The breathing rate on the tile and on the device's page, in Chromium."""

from dataclasses import replace

from playwright.sync_api import expect

from tests.support.pages import tile
from tests.support.scripted_view import ScriptedView, serving
from tests.support.statuses import status


def test_the_breathing_rate_is_shown_only_while_it_is_live_and_known(page):
    window = replace(status().window, breathing_rate_per_min=14.3)
    view = ScriptedView(status("p1", window=window), status("p2", window=window, live=False), status("p3"))
    with serving(view) as url:
        page.goto(url)
        expect(tile(page, "p1")).to_contain_text("14 br/min")
        expect(page.locator(".tile")).to_have_count(3)
        expect(page.locator(".tile .breathing")).to_have_count(1)
        tile(page, "p1").click()
        expect(page.get_by_text("14 /min")).to_be_visible()
