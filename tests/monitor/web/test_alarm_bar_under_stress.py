"""The alarm bar in Chromium, with more alarms than fit and with hurried hands."""

from dataclasses import replace

import pytest
from playwright.sync_api import expect

from monitor.model.wearers import Wearer
from tests.support.pages import LAPTOP, PHONE, alarmed, ended, line, states, tile
from tests.support.scripted_view import ScriptedView, serving
from tests.support.statuses import alarm, status
from tests.support.system import wait_for

LONG_NAME = "Mountain rescue, north face, second rope team, number"
FAULT = (
    "two patches send under this name, so neither can be believed; give each its own device name, "
    "or switch off the one that is not worn, and the numbers come back by themselves"
)
# The texts that can be read whole: in the window, and cut by none of the boxes around them.
READABLE = """(root) => {
  const walker = document.createTreeWalker(root, NodeFilter.SHOW_TEXT), texts = [];
  while (walker.nextNode()) {
    const range = new Range();
    range.selectNode(walker.currentNode);
    const text = range.getBoundingClientRect(), frames = [new DOMRect(0, 0, innerWidth, innerHeight)];
    for (let box = walker.currentNode.parentElement; box; box = box.parentElement)
      if (getComputedStyle(box).overflow !== "visible") frames.push(box.getBoundingClientRect());
    const holds = (frame) => ["left", "top"].every((side) => text[side] > frame[side] - 1)
      && ["right", "bottom"].every((side) => text[side] < frame[side] + 1);
    if (text.width && frames.every(holds)) texts.push(walker.currentNode.data);
  }
  return texts.join("");
}"""
# So that the outcome does not hang on the machine's speed, the bar's hold never runs out, nor does the
# second for which a line ignores presses, until the test calls `letTimePass`.
STOP_TIME = """() => {
  const now = performance.now(), later = setTimeout, waiting = [];
  performance.now = () => now;
  setTimeout = (job, ms) => (ms === 1000 ? void waiting.push(job) : later(job, ms));
  window.letTimePass = () => waiting.splice(0).forEach((job) => job());
}"""


@pytest.fixture(params=[PHONE, LAPTOP], ids=["phone", "laptop"])
def page(page, request):
    page.set_viewport_size(request.param)
    return page


def centre(locator):
    box = locator.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def tap(page, point):
    """With a finger, which the page knows nothing of between taps."""
    session = page.context.new_cdp_session(page)
    touch = {"x": point[0], "y": point[1]}
    session.send("Input.dispatchTouchEvent", {"type": "touchStart", "touchPoints": [touch]})
    session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    session.detach()


def ready_button(page, who):
    button = line(page, who).locator("button")
    expect(button).to_be_enabled()
    return button


def requests_of(page):
    """The paths, after `alarms/`, to which the page posts from now on."""
    sent = []
    page.on("request", lambda each: each.method == "POST" and sent.append(each.url.split("/", 6)[-1]))
    return sent


def test_an_acknowledged_arrest_stays_ahead_of_everything_that_is_no_emergency(page):
    view = ScriptedView(
        *(alarmed(f"loose{n}", "lead_off") for n in range(5)),
        *(status(f"over{n}", cleared_unseen=(ended("asystole", f"over{n}"),)) for n in range(3)),
        alarmed("z1", "asystole", state="acknowledged"),
        alarmed("z2", "fall", state="acknowledged"),
    )
    with serving(view) as url:
        page.goto(url)
        expect(page.locator(".alarm b")).to_have_text(["z1 · Asystole", "z2 · Fall", "loose0 · Patch loose"])
        expect(line(page, "loose0")).to_be_in_viewport(ratio=1)
        page.get_by_text("+7 more").click()
        page.get_by_text("Acknowledge 5 technical alarms").click()
        wait_for(lambda: "raised" not in states(view).values())
        assert [len(each.cleared_unseen) for each in view.devices()].count(1) == 3


def test_each_of_many_emergencies_can_be_read_by_name_wherever_the_list_is_scrolled(page):
    names = [f"Red {n:02}" for n in range(30)]
    view = ScriptedView(
        *(alarmed(f"p{name[-2:]}", "ventricular_rhythm", wearer=Wearer(name)) for name in names)
    )

    def all_are_named():
        readable = page.locator("#alarm-bar").evaluate(READABLE)
        return all(name in readable for name in names)

    with serving(view) as url:
        page.goto(url)
        expect(page.locator("#more-emergencies")).to_contain_text("Red 29")
        assert all_are_named()
        line(page, "Red 29").scroll_into_view_if_needed()
        expect(page.locator("#more-emergencies")).to_contain_text("Red 00")
        assert all_are_named()


def test_a_second_tap_does_not_reach_the_next_wearer(page):
    view = ScriptedView(alarmed("p1", "asystole"), alarmed("p2", "fall"))
    with serving(view) as url:
        page.goto(url)
        point, sent = centre(ready_button(page, "p1")), requests_of(page)
        page.evaluate(STOP_TIME)
        tap(page, point)
        expect(line(page, "p1")).to_contain_text("Acknowledged")
        tap(page, point)
        expect(page.locator(".alarm b")).to_have_text(["p1 · Asystole", "p2 · Fall"])
        tap(page, centre(ready_button(page, "p2")))
        expect(line(page, "p2")).to_contain_text("Acknowledged")
        assert sent == ["p1-asystole/acknowledge", "p2-fall/acknowledge"]
        assert page.url == url


def test_lines_keep_their_places_under_the_pointer_and_take_their_order_once_it_leaves(page):
    view = ScriptedView(alarmed("p1", "fall"), alarmed("p2", "fall"))
    with serving(view) as url:
        page.goto(url)
        point = centre(button := ready_button(page, "p2"))
        page.evaluate(STOP_TIME)
        page.mouse.move(*point)
        page.mouse.down()
        view.set(status("p1"), alarmed("p3", "asystole"))
        expect(page.locator(".alarm b")).to_have_text(["p2 · Fall", "p3 · Asystole"])
        assert centre(button) == point
        page.mouse.up()
        expect(line(page, "p2")).to_contain_text("Acknowledged")
        assert view.history["p3-asystole"].state == "raised"
        page.mouse.move(5, 700)
        expect(page.locator(".alarm b")).to_have_text(["p3 · Asystole", "p2 · Fall"])


def test_a_line_that_has_just_come_or_moved_cannot_be_pressed(page):
    view = ScriptedView(alarmed("p1", "fall"))
    with serving(view) as url:
        page.goto(url)
        point, sent = centre(ready_button(page, "p1")), requests_of(page)
        page.evaluate(STOP_TIME)
        view.set(alarmed("p2", "asystole"))
        expect(page.locator(".alarm b")).to_have_text(["p2 · Asystole", "p1 · Fall"])
        tap(page, point)
        tap(page, centre(line(page, "p1").locator("button")))
        page.mouse.move(*point)
        page.mouse.down()
        page.evaluate("letTimePass()")
        page.mouse.up()
        ready_button(page, "p1").click()
        expect(line(page, "p1")).to_contain_text("Acknowledged")
        assert sent == ["p1-fall/acknowledge"]


def test_a_press_does_not_cover_an_alarm_that_came_after_it_began(page):
    view = ScriptedView(alarmed("p1", "lead_off"))
    with serving(view) as url:
        page.goto(url)
        page.mouse.move(*centre(ready_button(page, "p1")))
        sent = requests_of(page)
        page.mouse.down()
        view.set(alarmed("p1", "lead_off", "fall"))
        expect(page.locator(".alarm b")).to_have_text("p1 · Fall")
        ready_button(page, "p1")
        page.mouse.up()
        view.set(status("p2"))
        expect(tile(page, "p2")).to_be_attached()
        assert sent == []


def test_a_double_tap_neither_answers_a_question_nor_falls_through_it(page):
    view = ScriptedView(alarmed("p1", "asystole", state="acknowledged", latched=True), alarmed("p2", "fall"))
    with serving(view) as url:
        page.goto(url)
        close, sent = ready_button(page, "p1"), requests_of(page)
        ready_button(page, "p2")
        page.evaluate(STOP_TIME)
        close.click()
        tap(page, centre(page.get_by_text("Close alarm")))
        page.get_by_text("Cancel").click()
        expect(line(page, "p2").locator("button")).to_be_disabled()
        assert sent == []


def test_the_focus_stays_with_its_wearer_and_never_passes_to_another(page):
    view = ScriptedView(alarmed("p1", "fall"), alarmed("p2", "fall"))
    with serving(view) as url:
        page.goto(url)
        ready_button(page, "p2").focus()
        view.set(alarmed("p2", "asystole"))
        expect(page.locator(".alarm b")).to_have_text(["p2 · Asystole", "p1 · Fall"])
        expect(ready_button(page, "p2")).to_be_focused()
        page.keyboard.down("Enter")
        expect(line(page, "p2").locator("a")).to_be_focused()
        page.keyboard.down("Enter")
        view.set(status("p2"))
        expect(page.locator("#alarm-bar")).to_be_focused()
        assert (page.url, view.history["p1-fall"].state) == (url, "raised")


def test_what_sounds_leads_its_line_and_a_press_covers_nothing_else(page):
    view = ScriptedView(alarmed("p1", "no_data", cleared_unseen=(ended("asystole"),)))
    with serving(view) as url:
        page.goto(url)
        expect(page.locator(".alarm b")).to_have_text("p1 · No data")
        sent = requests_of(page)
        page.get_by_label("Acknowledge p1 · No data").click()
        page.get_by_label("Dismiss p1 · Asystole").click()
        expect(page.locator(".alarm button")).to_have_text("Release")
        assert sent == ["p1-no_data/acknowledge", "p1-asystole/acknowledge"]

        view.set(status(alarms=(alarm("asystole", state="acknowledged"), alarm("fall"))))
        expect(page.locator('.alarm[data-state="raised"] b')).to_have_text("p1 · Fall")
        assert "Asystole, acknowledged" in page.locator(".alarm").evaluate(READABLE)


def test_long_names_alarms_and_advice_are_read_whole(page):
    first, second = (Wearer(f"{LONG_NAME} {n}") for n in (1, 2))
    arrest = alarmed("p1", "ventricular_rhythm", detail="no organised beats", wearer=first)
    fault = alarmed("p2", "device_fault", detail=FAULT, wearer=second, heart_rate_bpm=None)
    view = ScriptedView(arrest, fault)

    def read(device):
        tile(page, device).evaluate("tile => tile.scrollIntoView({ block: 'end' })")
        return tile(page, device).evaluate(READABLE)

    with serving(view) as url:
        page.goto(url)
        page.get_by_label(f"Acknowledge {first.name}").click()
        expect(page.locator(".alarm")).to_have_count(2)
        bar = page.locator("#alarm-bar").evaluate(READABLE)
        for words in (f"{first.name} · Ventricular rhythm", f"{second.name} · Device fault", FAULT[1:]):
            assert words in bar
        view.set(replace(fault, alarms=(replace(fault.alarms[0], state="acknowledged"),), live=False))
        expect(tile(page, "p2")).to_contain_text("No live data")
        wait_for(lambda: f"{first.name}Ventricular rhythm" in read("p1"))
        wait_for(lambda: FAULT[1:] in read("p2"))
        view.set(status("p1"), status("p2", wearer=second, live=False, link_detail=FAULT))
        wait_for(lambda: "Not live" in read("p2") and FAULT[1:] in read("p2"))
