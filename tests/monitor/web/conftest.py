"""A browser lasts for one module, as Playwright's event loop must be gone before an async test runs."""

import pytest
from playwright.sync_api import expect

from tests.support.chromium import chromium
from tests.support.pages import LAPTOP

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser):
    """A page on which a script error, a breach of the policy or a request to another host fails the test."""
    context = browser.new_context(viewport=LAPTOP)
    context.set_default_timeout(60_000)
    page, faults = context.new_page(), []
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.on("console", lambda message: "Content Security" in message.text and faults.append(message.text))
    page.on("request", lambda request: "//127.0.0.1:" in request.url or faults.append(request.url))
    yield page
    context.close()
    assert faults == []
