"""The system's Chromium under Playwright."""

import contextlib

from playwright.sync_api import sync_playwright

from tests.support.system import program

_ARGUMENTS = ("--disable-gpu", "--disable-quic", "--autoplay-policy=document-user-activation-required")


@contextlib.contextmanager
def chromium():
    path = program("chromium")
    with sync_playwright() as playwright:
        yield (browser := playwright.chromium.launch(executable_path=path, args=_ARGUMENTS))
        browser.close()
