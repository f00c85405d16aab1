"""The overview: its rows, and how little it asks of the server."""

import re
from urllib.parse import parse_qs, urlsplit

import pytest
from playwright.sync_api import expect

from midstream.sketches.registry import ALGORITHMS
from tests.support.browser import row
from tests.support.redis_servers import replica
from tests.support.servers import eventually, ok

pytestmark = pytest.mark.parametrize("make_store", ["memory"], indirect=True)

# Notes each request as it is made, and can hold them back.
WATCH = """
window.asked = [];
window.waiting = window.most = 0;
const real = fetch;
window.fetch = async (url) => {
  if (url.startsWith("v1/sketches/")) most = Math.max(most, ++waiting);
  asked.push(url);
  if (url.startsWith("v1/sketches/")) await window.gate;
  return real(url).finally(() => url.startsWith("v1/sketches/") && waiting--);
};
"""


def asked(page, question):
    """The sketch and the parameters of each such request so far."""
    urls = [urlsplit(url) for url in page.evaluate("asked")]
    return [(url.path.split("/")[2], parse_qs(url.query)) for url in urls if url.path.endswith(f"/{question}")]


def watch_with_a_stopped_clock(page, url):
    page.add_init_script(WATCH)
    page.clock.pause_at(page.evaluate("Date.now()") / 1000 + 3600)
    page.goto(url)


def run_until(page, condition):
    eventually(lambda: condition() or page.clock.run_for(50))


def test_every_algorithm_and_configuration_has_a_row(api, page, clock):
    ok(api.push("idle", [1]))
    clock.advance(600)
    for name, cls in ALGORITHMS.items():
        api.create(name, algorithm=name)
        ok(api.add(name, 600) if cls.kind == "counter" else api.push(name, [*range(1, 101)] * 6))
    for name, window in [
        ("plain", None),
        ("brief", {"slot": "1s", "keep": "10s"}),
        ("daily", {"slot": "1d", "keep": "7d"}),
    ]:
        api.create(name, window=window)
        ok(api.push(name, [7]))
    api.create("empty")
    api.create("several", algorithm="remedian")
    for host in "ab":
        ok(api.push("several", [1], labels={"host": host}))
    ok(api.post("/v1/statsd", content="thinned:3|ms|@0.5"))
    page.set_viewport_size({"width": 1280, "height": 1800})
    page.goto(api.url)
    window, history = "600since 10:05", "median since 09:55"
    for name, cells in {
        "kll": ["50", "99", window, "2", history, "exact"],
        "sample": ["50", "99", window, "2", history, "exact"],
        "log-histogram": [
            re.compile(r"^(49|50)\."),
            re.compile(r"^9[89]\."),
            window,
            "2",
            history,
            "within 0.55%always",
        ],
        "morris": ["–", "–", window, "2", "since 09:55", "exact"],
        "exact": ["–", "–", window, "2", "since 09:55", "exact"],
        "munro-paterson": ["50", "–", "600over its lifetime", "–", "–", "exact"],
        "plain": ["7", "7", "1over its lifetime", "–", "–", "exact"],
        "brief": ["7", "7", "1since 10:09:50", "0.1", "median since 10:09:50", "exact"],
        "daily": ["7", "7", "1since Dec 19, 00:00", re.compile("E-6$"), "median since Dec 13, 00:00", "exact"],
        "thinned": ["3", "3", "2since 10:05", "0.00667", history, re.compile("^sampled")],
        "several": ["2 values. Each series has its own median; open it to choose one."],
        "idle": ["Nothing since 10:05."],
        "empty": ["No data yet."],
    }.items():
        expect(row(page, name).locator("td")).to_have_text(cells)
    expect(row(page, "remedian")).to_contain_text(re.compile(r"if in random order; ±\d+% in any order"))
    for name in ("morris-classic", "morris-plus", "morris-plus-plus"):
        expect(row(page, name)).to_contain_text(re.compile(r"within [\d.]+%with \d+% confidence"))
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_a_damaged_sketch_spoils_only_its_own_row(make_store, redis_server, clock, page):
    with replica(redis_server.url, clock) as api:
        for name in ("bad", "good"):
            ok(api.push(name, [4]))
    redis_server.client.hset("midstream:{bad}:meta", "config", "{")
    with replica(redis_server.url, clock) as api:
        page.goto(api.url)
        expect(row(page, "bad")).to_contain_text("Damaged")
        expect(row(page, "good").locator("td").first).to_have_text("4")


def test_it_asks_only_about_rows_on_screen_two_at_a_time(api, page):
    items = [{"name": f"s{n:03}", "values": [n]} for n in range(1, 260)]
    ok(api.ingest(*items, *[{"name": "s000", "values": [1], "labels": {"pod": str(n)}} for n in range(1001)]))
    watch_with_a_stopped_clock(page, api.url)
    run_until(page, row(page, "s005").locator(".trend").count)
    row(page, "s199").scroll_into_view_if_needed()
    run_until(page, row(page, "s199").locator(".trend").count)
    assert all(not "s015" < name < "s185" for name, _ in asked(page, "quantiles"))
    assert page.evaluate("most") == 2
    assert {query["window"][0] for _, query in asked(page, "quantiles")} == {"300000ms"}
    trends = {name: query["window"][0] for name, query in asked(page, "history")}
    assert (trends["s000"], trends["s001"]) == ("300000ms", "900000ms")
    page.get_by_role("link", name="Next page").click()
    run_until(page, row(page, "s200").locator(".trend").count)
    expect(page.locator(".overview tbody tr")).to_have_count(60)


def test_it_rests_after_a_slow_answer_and_in_a_hidden_tab(api, page):
    ok(api.push("t", [1]))
    page.add_init_script("window.gate = new Promise((resolve) => { window.release = resolve; })")
    watch_with_a_stopped_clock(page, api.url)
    run_until(page, lambda: asked(page, "quantiles"))
    page.clock.run_for(4000)
    page.evaluate("release()")
    expect(row(page, "t").locator(".trend")).to_be_visible()
    ok(api.push("t", [9, 9]))
    page.clock.run_for(35_000)
    assert len(asked(page, "quantiles")) == 1
    row(page, "t").get_by_role("link").focus()
    page.clock.run_for(10_000)
    expect(row(page, "t").locator("td").first).to_have_text("9")
    expect(row(page, "t").get_by_role("link")).to_be_focused()

    hide = """hidden => {
      Object.defineProperty(document, "hidden", { value: hidden, configurable: true });
      document.dispatchEvent(new Event("visibilitychange"));
      return asked.length;
    }"""
    before = page.evaluate(hide, True)
    ok(api.push("t", [20] * 9))
    page.clock.run_for(600_000)
    assert page.evaluate("asked.length") == before
    page.evaluate(hide, False)
    run_until(page, lambda: row(page, "t").locator("td").first.inner_text() == "20")


def test_a_search_stays_text(api, page):
    ok(api.push("t", [1]))
    page.goto(f"{api.url}/#search=<img src=x>")
    expect(page.locator(".overview")).to_contain_text("No name matches.")
    expect(page.get_by_role("searchbox")).to_have_value("<img src=x>")
    assert page.locator("#page img").count() == 0
