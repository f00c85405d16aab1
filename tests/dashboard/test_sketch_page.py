"""A sketch's page: what it claims of its figures, and its distribution."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.support import otlp
from tests.support.browser import tile
from tests.support.old_data import serving_version_1
from tests.support.servers import ok

pytestmark = pytest.mark.parametrize("make_store", ["memory"], indirect=True)

NAMES = {"Median": 0.5, "p90": 0.9, "p99": 0.99, "p99.9": 0.999}


def visit(page, api, name, more=""):
    page.goto(f"{api.url}/#sketch={name}{more}")
    expect(page.locator("main h1")).to_have_text(name)
    return page.locator(".guarantee")


def numbers(text):
    return [float(found.replace(",", "")) for found in re.findall(r"-?\d[\d,]*(?:\.\d+)?", text)]


def readouts(page):
    chart, texts = page.get_by_role("group", name="Distribution"), []
    expect(chart.locator("rect.bar").first).to_be_attached()
    for bar in range(chart.locator("rect.bar").count()):
        chart.press("ArrowRight" if bar else "Home")
        texts.append(chart.locator(".readout").inner_text())
    return texts


def test_the_bounds_hold_for_the_figures_as_they_are_shown(api, page, rng):
    values = rng.pareto(0.7, 20_000)
    api.create("h", algorithm="log-histogram")
    for name in ("t", "h"):
        ok(api.push(name, values))
        expect(visit(page, api, name)).to_contain_text("Each quantile above is within 0.55% of its true value, always.")
        answers = api.ask(name, "quantiles", q=list(NAMES.values()))["quantiles"]
        for title, answer in zip(NAMES, answers, strict=True):
            (shown,) = numbers(tile(page, title).locator(".figure").inner_text())
            lower, upper = numbers(tile(page, title).locator(".quiet").inner_text())
            assert shown == pytest.approx(np.sort(values)[round(answer["q"] * len(values)) - 1], rel=0.0055)
            assert lower <= answer["lower"] <= answer["upper"] <= upper
    expect(visit(page, api, "t")).to_contain_text(
        "one at a time, each interval holds its true value with 99% confidence; that all hold at once is less sure"
    )


def test_what_is_exact_has_all_its_digits_and_what_is_sampled_is_never_exact(api, page):
    ok(api.push("t", [1234.56789012345]))
    api.create("n", algorithm="exact")
    ok(api.add("n", 2**63 - 1))
    ok(api.post("/v1/statsd", content="timer:3|ms|@0.5|#host:a\ncounter:1|c|@0.5|#host:a"))
    expect(visit(page, api, "t")).to_contain_text("Each quantile above is exact")
    expect(tile(page, "p99.9")).to_contain_text("exactly 1,234.56789012345")
    visit(page, api, "n")
    expect(tile(page, "Total")).to_contain_text("exactly 9,223,372,036,854,775,807")
    for name in ("timer", "counter"):
        expect(visit(page, api, name)).to_contain_text("not what the sender left out")
        page.locator(".chart").first.press("End")
        expect(page.locator(".readout").first).to_contain_text("sampled")
        expect(page.locator("main")).not_to_contain_text(re.compile("exact|no error but"))


def test_a_senders_buckets_are_named_and_never_called_exact(api, page):
    otlp.stored(api, otlp.metrics(otlp.histogram("one", otlp.point([3])), otlp.histogram("t", otlp.point([3, 9]))))
    for name in ("one", "t"):
        expect(visit(page, api, name)).to_contain_text("assume that they are right")
        expect(page.locator("main")).not_to_contain_text(re.compile("exact|no error but"))


def test_a_remedian_shows_its_assumption_and_its_worst_case(api, page):
    api.create("t", algorithm="remedian")
    ok(api.push("t", range(20_000)))
    statement = visit(page, api, "t")
    expect(statement).to_contain_text("Only if they came in random order")
    expect(tile(page, "Median")).to_contain_text("if in random order")
    guarantee = api.ask("t")["guarantee"]
    stated = re.findall(r"between the true p([\d.]+) and p(\d+(?:\.\d+)?)", statement.inner_text())
    for (low, high), epsilon in zip(stated, [guarantee["worst_case_epsilon"], guarantee["epsilon"]], strict=True):
        assert 0 < 50 - 100 * epsilon - float(low) < 0.011
        assert 0 < float(high) - 50 - 100 * epsilon < 0.011


def test_the_distribution_counts_every_value_out_to_the_farthest(api, page, rng):
    for name, values in {
        "tail": [0, *rng.lognormal(3, 0.2, 20_000), 1e6],
        "signed": [-500, *rng.normal(size=100), 900],
        "negative": [-5, -5.01],
        "zero": [0],
        "extreme": [5e-324, 1.7e308],
    }.items():
        ok(api.push(name, values))
        visit(page, api, name)
        lines = [text.split("\n") for text in readouts(page)]
        assert sum(numbers(count)[0] for _, count, _ in lines) == len(values)
        if name == "tail":
            assert (lines[0][0], lines[-1][1], lines[-1][2]) == ("0", "1 value, 0.005%", "0 values higher")
            assert numbers(lines[-1][0])[0] < 1e6 <= numbers(lines[-1][0])[1]
            assert page.locator("rect.bar").last.bounding_box()["height"] > 5


def test_without_counts_it_claims_no_bound_on_the_value_and_estimates_the_distribution(make_store, page, tmp_path):
    with serving_version_1(tmp_path) as (api, _):
        for name, words in [("kll", "An earlier release compacted"), ("sample", "Only the rank is bounded")]:
            expect(visit(page, api, name, "&window=lifetime")).to_contain_text(words)
            expect(page.locator(".guarantee")).not_to_contain_text("always")
            expect(page.get_by_text("estimated from quantiles")).to_be_visible()
            expect(page.locator("rect.bar").first).to_be_visible()
