"""A sketch's page between two times, for a reader who is not in UTC."""

import re

import pytest
from playwright.sync_api import expect

from tests.support.browser import after_a_refresh, tile
from tests.support.servers import START, ok

pytestmark = pytest.mark.parametrize("make_store", ["memory"], indirect=True)

T = START // 1000


@pytest.fixture
def zone():
    """The server's 10:00 is 15:30 here."""
    return "Asia/Kolkata"


@pytest.fixture(autouse=True)
def half_an_hour(api, clock):
    """Each minute has one value, which says how many minutes ago that was, and two events."""
    clock.advance(30)
    for name, write in {"t": lambda n: {"values": [n]}, "c": lambda _: {"by": 2}}.items():
        ok(api.ingest(*[{"name": name, "time": T - 60 * n, **write(n)} for n in range(30)]))


def test_a_span_is_typed_in_the_readers_zone_and_shared_in_utc(api, page):
    page.goto(f"{api.url}/#sketch=t")
    page.get_by_role("link", name="from…to").click()
    start, end = page.get_by_label("From", exact=True), page.get_by_label("To", exact=True)
    expect(start).to_have_value("2026-12-20T15:25")
    start.fill("2026-12-20T15:10")
    start.focus()
    start.evaluate("field => field.addEventListener('blur', () => { window.interrupted = true; })")
    ok(api.push("other", [1]))
    after_a_refresh(page, page.get_by_role("link", name="other"))
    assert not page.evaluate("window.interrupted")

    end.fill("2026-12-20T15:05")
    end.press("Enter")
    assert "after From" in end.evaluate("field => field.validationMessage")
    end.fill("2026-12-20T15:20")
    end.press("Enter")
    expect(page).to_have_url(re.compile("from=2026-12-20T09%3A40%3A00Z&to=2026-12-20T09%3A50%3A00Z"))
    page.get_by_role("group", name="Step").get_by_role("link", name="5m", exact=True).click()
    page.reload()
    expect(page.locator(".coverage")).to_have_text("Covers Dec 20, 15:10 GMT+5:30 to Dec 20, 15:20 GMT+5:30.")
    expect(tile(page, "Median").locator(".figure")).to_have_text("15")
    expect(tile(page, "Values")).to_have_text("Values1015:10 to 15:20")
    expect(page.locator("main")).not_to_contain_text("since")
    page.get_by_role("group", name="Median over time").press("End")
    expect(page.locator(".readout").first).to_contain_text("15:15 to 15:20   13")

    page.get_by_role("group", name="Window").get_by_role("link", name="15m").click()
    expect(tile(page, "Values")).to_contain_text("16since 15:15")
    expect(start).to_have_count(0)


def test_it_says_what_it_covers_when_that_is_not_what_was_asked(api, page):
    for span, words, count in [
        (f"from={T - 290}&to={T - 130}", "15:25 GMT+5:30 to Dec 20, 15:28 GMT+5:30. It is widened", "6"),
        (f"from={T - 9000}&to={T - 600}", "14:30 GMT+5:30 to Dec 20, 15:20 GMT+5:30. The earlier part is no", "38"),
        (f"from={T - 9000}&to={T - 8000}", "no longer kept. The sketch keeps 1h, back to Dec 20, 14:30", None),
        ("from=2026-12-20T15:29:00+05:30&step=90s", "15:30:30 GMT+5:30. That is up to now.", "4"),
        (f"from={T + 600}", "has not begun", None),
    ]:
        page.goto(f"{api.url}/#sketch=c&{span}")
        expect(page.locator(".coverage")).to_contain_text(words)
        expect(page.locator(".figure")).to_have_text(["60", count] if count else [])

    page.goto(f"{api.url}/#sketch=c&from={T - 420}&to={T}&step=5m")
    expect(page.locator("rect.bar")).to_have_count(2)
    cut, whole = (bar.bounding_box()["width"] for bar in page.locator("rect.bar").all())
    assert cut / whole == pytest.approx(2 / 5, abs=0.01)

    api.create("whole", window=None)
    page.goto(f"{api.url}/#sketch=whole&from={T}")
    expect(page.locator(".note")).to_contain_text("its lifetime and not the chosen span")
    page.goto(f"{api.url}/#sketch=t&from=<b>noon")
    expect(page.locator("main")).to_contain_text("from is '<b>noon', which is no time")
    page.get_by_label("From", exact=True).fill("2026-12-20T15:29")
    page.get_by_role("button", name="Show").click()
    expect(tile(page, "Values").locator(".figure")).to_have_text("2")
