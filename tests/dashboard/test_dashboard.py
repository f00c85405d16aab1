"""The dashboard, in a real Chromium."""

import http.server
import threading

import pytest
from playwright.sync_api import expect

from tests.support.browser import after_a_refresh, tile
from tests.support.scrapes import Scrape
from tests.support.servers import Replica, ok

pytestmark = pytest.mark.parametrize("make_store", ["memory"], indirect=True)


def test_with_no_data_it_shows_a_command_and_then_the_data(api, page):
    response = page.goto(api.url)
    assert "default-src 'none'" in response.headers["content-security-policy"]
    _, body, url = page.locator("pre").inner_text().split("'")
    ok(api.post(url.strip(), content=body))
    after_a_refresh(page, page.get_by_role("link", name="checkout_ms"))


def test_a_quantile_sketch_by_keyboard_with_its_view_in_the_address(api, page, clock, rng):
    ok(api.push("other", [1]))
    for minute in range(20):
        clock.advance(60)
        for host, level in [("fast", 100), ("slow", 900)]:
            ok(api.push("checkout_ms", (level + minute + rng.random(4000)).round(1), labels={"host": host}))
    page.goto(api.url)
    expect(page.locator(".overview tbody a")).to_have_count(2)
    page.keyboard.type("/CHECK")
    expect(page.locator(".overview tbody a")).to_have_count(1)
    page.keyboard.press("Enter")
    expect(tile(page, "Values")).to_contain_text("48,000")
    expect(page.locator("nav a")).to_have_count(1)
    expect(tile(page, "p99").locator(".figure")).to_have_text(
        f"{api.ask('checkout_ms', 'quantiles', q=0.99, window='5m')['quantiles'][0]['value']:.5g}"
    )
    expect(page.locator(".guarantee")).to_contain_text(
        "With the same confidence, the median, before rounding, lies between the true p49."
    )
    expect(page.locator("polygon.band")).to_have_count(2)
    # A bar is 3.3% wide here, so 114 to 120 fills three and 914 to 920 two.
    expect(page.locator("rect.bar")).to_have_count(5)

    page.get_by_role("link", name="15m").press("Enter")
    expect(tile(page, "Values")).to_contain_text("128,000")
    expect(page.get_by_role("link", name="15m")).to_be_focused()
    page.get_by_role("link", name="slow").press("Enter")
    expect(tile(page, "Values")).to_contain_text("64,000")
    page.reload()
    expect(tile(page, "Values")).to_contain_text("64,000")
    page.get_by_role("group", name="Median over time").press("End")
    expect(page.locator(".readout").first).to_contain_text("10:20   919.5")
    page.go_back()
    expect(tile(page, "Values")).to_contain_text("128,000")


def test_a_counter_and_a_sketch_that_cannot_join_series(api, page, clock):
    for by in (5, 0, 7):
        clock.advance(240)
        ok(api.add("logins", by))
    api.create("plain", algorithm="remedian")
    for host in (1, 2):
        ok(api.push("plain", [host], labels={"host": str(host)}))
    page.goto(f"{api.url}/#sketch=logins")
    expect(tile(page, "Total").locator(".figure")).to_have_text("12")
    expect(tile(page, "Last 5m").locator(".figure")).to_have_text("7")
    expect(page.locator("rect.bar")).to_have_count(2)
    page.get_by_role("link", name="plain").click()
    page.get_by_role("link", name="2", exact=True).click()
    expect(tile(page, "Median").locator(".figure")).to_have_text("2")


def test_names_and_labels_stay_text_and_fit_a_phone_in_the_dark(api, page):
    markup = '<img src=x onerror="document.title=1">&amp;' + "w" * 300
    ok(api.push("t" * 200, [-1.7e308, 0, 1.7e308], labels={"constructor": markup}))
    ok(api.push("t" * 200, [5]))
    page.set_viewport_size({"width": 360, "height": 700})
    page.emulate_media(color_scheme="dark")
    page.goto(f"{api.url}/#sketch={'t' * 200}")
    expect(page.locator("tbody th")).to_have_text([markup, "(none)"])
    page.locator("tbody a").first.click()
    expect(page.locator(".filters")).to_contain_text(markup)
    assert page.locator("main img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    expect(page.locator("body")).to_have_css("background-color", "rgb(14, 17, 22)")
    page.get_by_role("button", name="Light").click()
    expect(page.locator("body")).to_have_css("background-color", "rgb(245, 246, 248)")
    page.goto(f"{api.url}/#sketch=<b>x")
    expect(page.get_by_role("heading", name="Cannot show <b>x")).to_be_visible()


def test_it_asks_for_a_token_and_says_when_the_server_is_away(make_store, page, tmp_path):
    with Replica(tmp_path, env={"MIDSTREAM_READ_TOKEN": "open sesame"}) as server:
        page.goto(server.url)
        for token in ("wrong", "open sesame"):
            page.get_by_label("Read token").fill(token)
            page.keyboard.press("Enter")
            expect(page.get_by_text("was refused" if token == "wrong" else "No data yet")).to_be_visible()
        assert "sesame" not in page.url + page.content()
        server.kill()
        after_a_refresh(page, page.get_by_text("The server does not answer"))
        server.start()
        after_a_refresh(page, page.get_by_text("Live", exact=True))
        expect(page.locator("#problem")).to_be_hidden()


class OtherSite(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()


def test_a_page_of_another_origin_cannot_write(api, page):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), OtherSite) as other:
        threading.Thread(target=other.serve_forever, daemon=True).start()
        page.goto(f"http://127.0.0.1:{other.server_port}/")
        page.evaluate(
            "url => fetch(url, {method: 'POST', mode: 'no-cors', body: '1'})", f"{api.url}/v1/sketches/t/values"
        )
        other.shutdown()
    assert Scrape(api)("midstream_refusals_total", reason="cross_origin") == 1
    assert ok(api.get("/v1/sketches"))["sketches"] == []
