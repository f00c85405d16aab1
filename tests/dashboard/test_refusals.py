"""What the dashboard says of values that were turned away, or that lost their labels."""

import re

import pytest
from playwright.sync_api import expect

from tests.support.browser import after_a_refresh, tile
from tests.support.servers import ok

pytestmark = pytest.mark.parametrize("make_store", ["memory"], indirect=True)


def test_refusals_show_before_any_sketch_on_the_overview_and_for_their_own_sketch(serve, page, clock):
    api, panel = serve(max_series=1), page.locator(".refusals")
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto(api.url)
    expect(page.get_by_text("No data yet")).to_be_visible()
    expect(panel).to_have_count(0)
    ok(api.post("/v1/statsd", content=f"<img src=x>{'w' * 300}"))
    after_a_refresh(page, page.get_by_text("1 refusal on this replica"))
    panel.locator("summary").click()

    clock.advance(90)
    ok(api.post("/v1/statsd", content="fine:1|ms\nt:1|ms\nt:2|ms|#pod:a\nt:3|ms|#pod:a"))
    after_a_refresh(page, page.get_by_text("3 refusals on this replica"))
    expect(page.locator(".overview")).to_be_visible()
    expect(panel.locator("li")).to_contain_text(
        ["t · series_limit from statsd · 2 times · last Dec 20, 10:01:30 UTC't:3|ms|#pod:a'", "<img src=x>"]
    )
    assert page.locator("main img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") == 360

    panel.get_by_role("link", name="t", exact=True).click()
    expect(panel).to_contain_text("2 refusals for this sketch on this replica")
    expect(panel.locator("li")).to_have_count(1)
    page.goto(f"{api.url}/#sketch=fine")
    expect(page.locator("main h1")).to_have_text("fine")
    expect(panel).to_have_count(0)


def test_a_sketch_says_which_labels_it_drops_and_what_has_overflowed(serve, page):
    api = serve(max_series=2)
    api.create("t", labels={"drop": ["pod"], "overflow": True})
    for count, host in enumerate("abcd", 1):
        ok(api.push("t", [1] * count, labels={"host": host, "pod": "p"}))
    api.create("kept", labels={"keep": ["route"]})
    ok(api.push("own", [1], labels={"overflow": "true", "host": "a"}))
    page.goto(f"{api.url}/#sketch=t&label=host=a")
    expect(page.locator(".note")).to_contain_text(["drops pod as", re.compile("holds 7 values .* misses them")])
    page.get_by_role("link", name="overflow series").click()
    expect(tile(page, "Values").locator(".figure")).to_have_text("7")
    page.goto(f"{api.url}/#sketch=kept")
    expect(page.locator(".note")).to_contain_text(["drops every label but route"])
    page.goto(f"{api.url}/#sketch=own")
    expect(page.locator("main h1")).to_have_text("own")
    expect(page.locator(".note")).to_have_count(0)
