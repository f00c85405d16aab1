import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.servers import need

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]

expect.set_options(timeout=30_000)


@pytest.fixture
def zone():
    return "UTC"


@pytest.fixture
def page(zone):
    """Its clock is the test's. Any script error, or request to another host, fails the test."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=need("chromium"), args=QUIET)
        page, faults = browser.new_page(timezone_id=zone), []
        page.clock.install()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda line: line.text.startswith("Failed to load") or faults.append(line.text))
        page.on("request", lambda request: request.url.startswith("http://127.0.0.1:") or faults.append(request.url))
        yield page
        browser.close()
    assert faults == []
