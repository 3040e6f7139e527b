"""What tests of the dashboard share."""

import time

from monitor.model.wearers import NOBODY
from tests.support.statuses import alarm, status

COUNT_TONES = """
window.tones = [];
const start = OscillatorNode.prototype.start;
OscillatorNode.prototype.start = function (when) {
  tones.push(this.frequency.value);
  start.call(this, when);
};
"""
PHONE = {"width": 360, "height": 740}
LAPTOP = {"width": 1366, "height": 768}


def alarmed(device, *kinds, detail="", state="raised", latched=False, **changes):
    name = changes.get("wearer", NOBODY).name
    shared = {
        "raised_at_s": time.time(),
        "detail": detail,
        "state": state,
        "latched": latched,
        "wearer": name,
    }
    return status(device, alarms=tuple(alarm(kind, device, **shared) for kind in kinds), **changes)


def ended(kind, device="p1"):
    """An alarm that is over, and that nobody has seen."""
    return alarm(kind, device, state="cleared", cleared_at_s=time.time(), latched=True, reason="recovered")


def states(view):
    return {alarm.id: alarm.state for alarm in view.history.values()}


def log_in(page, password):
    page.get_by_label("User name").fill("admin")
    page.get_by_label("Password").fill(password)
    page.keyboard.press("Enter")


def line(page, who):
    return page.locator(".alarm", has=page.locator("b", has_text=f"{who} · "))


def tile(page, device):
    return page.locator(f'.tile[data-device="{device}"]')
