"""The pages in Chromium."""

import asyncio
import contextlib
import http.server
import re
import threading

from playwright.sync_api import expect

from monitor.model.wearers import TimelineEntry, Wearer
from tests.support.pages import alarmed, log_in, tile
from tests.support.scripted_view import ScriptedView, serving, session_info
from tests.support.statuses import status
from tests.support.system import free_port, wait_for

PASSWORD = "a password for tests"
PICTURE = "canvas => canvas.toDataURL()"


def keeps_moving(canvas):
    pictures = set()
    return wait_for(lambda: pictures.add(canvas.evaluate(PICTURE)) or len(pictures) > 3, what="a moving ECG")


def test_twelve_rescuers_are_told_apart_at_a_glance(page):
    view = ScriptedView(*(status(f"r{n}") for n in range(1, 13)))
    view.set(
        alarmed("r3", "lead_off", detail="press the patch on", heart_rate_bpm=None),
        alarmed("r9", "tachycardia"),
        alarmed("r11", "low_battery", "ventricular_rhythm"),
        status("r5", has_waveform=False, window=None, channels=0),
    )
    with serving(view) as url:
        page.goto(url)
        expect(page.locator(".tile h2")).to_have_text(
            [f"r{n}" for n in (11, 9, 3, 1, 2, 4, 5, 6, 7, 8, 10, 12)]
        )
        expect(page.locator(".count")).to_have_text(["2 in trouble", "1 patch to check", "9 no alarm"])
        words = ["Ventricular rhythm +1", "Tachycardia", "Patch loose", *["No alarm"] * 9]
        expect(page.locator(".tile .status")).to_have_text(words)
        expect(tile(page, "r3")).to_contain_text("Press the patch on")
        expect(tile(page, "r3").locator(".rate b")).not_to_contain_text(re.compile(r"\d"))
        expect(tile(page, "r1")).to_contain_text(re.compile("72bpm97 %Mains hum80 %"))
        expect(tile(page, "r3").locator("canvas")).to_have_count(0)
        expect(page.locator(".alarm b")).to_contain_text(["r11", "r9", "r3"])
        expect(tile(page, "r5")).to_contain_text("Heart rate only")
        assert keeps_moving(tile(page, "r1").locator("canvas"))
        page.click("#sound-notice")
        expect(tile(page, "r12")).to_be_in_viewport(ratio=1)

        view.set(status("r1", live=False, data_age_s=3.0, link="down", link_detail="out of range"))
        expect(tile(page, "r1")).to_contain_text("No live data for 3 sOut of range")
        expect(tile(page, "r1")).not_to_contain_text("72")
        expect(tile(page, "r1").locator("canvas")).to_have_count(0)
        expect(page.locator(".count").nth(1)).to_have_text("2 patches to check")


def test_of_200_devices_only_those_in_view_are_streamed_and_drawn(page):
    view = ScriptedView(*(status(f"p{n}") for n in range(200)), alarmed("zed", "asystole"))
    with serving(view) as url:
        page.goto(url)
        assert keeps_moving(tile(page, "p0").locator("canvas"))
        assert len(view.traces_read) <= 28
        tile(page, "p199").scroll_into_view_if_needed()
        expect(tile(page, "p199").locator("canvas")).to_be_visible()
        expect(tile(page, "p0").locator("canvas")).to_have_count(0)
        page.fill("#search", "P15")
        expect(page.locator(".tile")).to_have_count(11)
        expect(page.locator(".alarm")).to_contain_text("zed · Asystole")

        expect(tile(page, "p15").locator("canvas")).to_be_visible()
        view.live_trace = lambda *_: asyncio.sleep(0)
        expect(page.locator("canvas")).to_have_count(0)


def test_a_lost_server_covers_the_page_and_the_login_survives_its_restart(page):
    settings = {"port": free_port(), "password": PASSWORD}
    with serving(ScriptedView(status("before")), **settings) as url:
        page.goto(url + "#/devices/before")
        log_in(page, PASSWORD)
        expect(page.locator("#page h1")).to_have_text("before")
        page.click("#live-tab")
    expect(page.locator("#cover")).to_contain_text("No connection to the monitor")
    assert page.evaluate("document.elementFromPoint(100, 250).closest('#cover') !== null")

    view = ScriptedView(status("after"))
    with serving(view, **settings):
        expect(page.locator(".tile h2")).to_have_text(["after"])
        expect(page.locator("#cover")).to_be_hidden()
        # A server that hangs closes no socket.
        resumed, devices = threading.Event(), view.devices
        view.devices = lambda: resumed.wait(90) and devices()
        try:
            expect(page.locator("#cover")).to_be_visible()
        finally:
            resumed.set()
        expect(page.locator("#cover")).to_be_hidden()
        page.get_by_label("Log out").click()
        expect(page.get_by_label("Password")).to_be_visible()


def test_from_a_device_page_to_its_report_on_a_phone(page):
    sessions = [session_info("old", grade="noisy"), session_info(ended_at_s=None, grade=None)]
    view = ScriptedView(alarmed("p1", "tachycardia", detail="155 bpm"), sessions=sessions)
    with serving(view) as url:
        page.set_viewport_size({"width": 360, "height": 740})
        page.goto(url)
        tile(page, "p1").click()
        expect(page.locator(".vitals")).to_contain_text("Heart rate72 bpm")
        expect(page.locator(".ecg")).to_contain_text("25 mm/s · 10 mm/mV")
        assert keeps_moving(page.get_by_label("Live ECG on a millimetre grid"))
        page.get_by_role("button", name="Freeze").click()
        expect(page.locator(".ecg h2")).to_contain_text("not live")
        page.get_by_role("button", name="Resume").click()
        expect(page.locator(".trend")).to_have_count(3)
        assert page.locator(".trend .line").first.get_attribute("d").count("M") == 2
        page.click(".history summary")
        strip = page.get_by_label("The ECG that caused this alarm")
        expect(page.locator(".strip")).to_contain_text("the moment of the alarm")

        light = strip.evaluate(PICTURE)
        page.click("#theme")
        expect(page.locator("body")).to_have_css("background-color", "rgb(11, 16, 22)")
        assert strip.evaluate(PICTURE) != light

        page.get_by_role("button", name="End session").click()
        page.locator("dialog").get_by_text("End session").click()
        expect(page.locator("tbody .badge")).to_have_text(["Clean", "Noisy"])
        page.get_by_role("button", name="Delete").last.click()
        page.locator("dialog .primary").click()
        expect(page.locator("tbody tr")).to_have_count(1)
        assert list(view.infos) == ["p1-session"]
        page.goto(url + page.get_by_role("link", name="Report", exact=True).get_attribute("href"))
        expect(page.locator(".grade strong")).to_have_css("color", "rgb(17, 97, 58)")
        assert page.pdf().startswith(b"%PDF")


def test_users_text_stays_text(page):
    name = "<i id=injected>a/b?c#d"
    wearer = Wearer(name, name)
    timeline = (TimelineEntry("note", 1.0, 1_800_000_001.0, name, wearer),)
    view = ScriptedView(
        alarmed("p1", "lead_off", detail=name, wearer=wearer), sessions=[session_info(timeline=timeline)]
    )
    view.health_changes = {"problems": (name,)}
    with serving(view) as url:
        page.goto(url)
        expect(page.locator(".team h3, .tile h2, #team option:last-child")).to_have_text([name] * 3)
        page.locator(".tile").click()
        expect(page.locator(".timeline li")).to_contain_text(name)
        expect(page.locator("#page h1")).to_have_text(name)
        expect(page.locator(".history summary")).to_contain_text(name)
        page.get_by_role("button", name="Acknowledge").click()
        expect(page.locator(".alarm")).to_contain_text("Acknowledged")
        page.get_by_text("Past sessions").click()
        expect(page.locator("tbody td").first).to_contain_text(name)
        expect(page.locator("#injected")).to_have_count(0)


class _BlankPage(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()


@contextlib.contextmanager
def another_site():
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), _BlankPage) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/"
        finally:
            server.shutdown()


def test_another_site_in_the_same_browser_gets_nothing(page):
    attempts = """async (url) => {
      await fetch(url + "api/v1/alarms/p1-asystole/acknowledge", { method: "POST", mode: "no-cors" }).catch(() => {});
      const read = await fetch(url + "api/v1/devices").then(() => true, () => false);
      const socket = new WebSocket(url.replace("http", "ws") + "dashboard/feed");
      const fed = await new Promise((done) => { socket.onmessage = () => done(true); socket.onclose = () => done(false); });
      return [read, fed];
    }"""  # noqa: E501
    view = ScriptedView(alarmed("p1", "asystole"))
    with serving(view) as url, another_site() as other:
        page.goto(other)
        assert page.evaluate(attempts, url) == [False, False]
        assert view.history["p1-asystole"].state == "raised"
        page.goto(url)
        assert page.evaluate(attempts, url) == [True, True]
        assert view.history["p1-asystole"].state == "acknowledged"
