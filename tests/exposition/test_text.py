"""A scrape's lines, checked against the query routes and against prometheus-client's writer and parser."""

import math
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from midstream.exposition import text
from midstream.model.memo import Memo
from midstream.service import exporting
from midstream.sketches.registry import ALGORITHMS
from tests.api.test_cases import AWKWARD_TEXT
from tests.support.scrapes import Scrape
from tests.support.servers import ok


@given(st.lists(st.floats()))
def test_numbers_read_back_as_they_were(values):
    values += [math.nan, math.inf, -math.inf, 2**70]
    assert [repr(float(one)) for one in text.numbers(values)] == [repr(float(one)) for one in values]
    assert text.numbers(values)[-4:-1] == ["NaN", "+Inf", "-Inf"]


def test_labels_are_ordered_and_escaped_as_prometheus_client_does(api):
    names = ["A", "_a", "p", "q0", "qos", "quantiles", "r", "sketc", "sketch_", "z"]
    label_sets = [{}, dict.fromkeys(names, "x"), *({name: "x"} for name in names)]
    label_sets += [{"a": value, "qa": value, "route": value, "zone": value} for value in [*AWKWARD_TEXT, "null", "%s"]]
    for labels in label_sets:
        ok(api.ingest({"name": "a.b:c", "labels": labels, "values": [1.5]}, {"name": "c", "labels": labels, "by": 2}))
    scraped = api.get("/metrics/sketches").text
    families = list(text_string_to_metric_families(scraped))
    assert scraped == generate_latest(SimpleNamespace(collect=lambda: families)).decode()
    found = [sample.labels for family in families for sample in family.samples if sample.name.endswith("_count")]
    assert len(found) == len(label_sets)
    assert all({**labels, "sketch": "a.b:c"} in found for labels in label_sets)


def test_a_sum_that_overflows_and_a_sketch_without_series_or_quantiles(api):
    for sign in (1, -1):
        ok(api.push("huge", [sign * 1.7e308] * 2, labels={"sign": str(sign)}))
    api.create("silent")
    api.create("bare", export={"quantiles": []})
    ok(api.push("bare", [3]))
    scrape = Scrape(api, "/metrics/sketches")
    assert 'midstream_values_sum{sign="1",sketch="huge"} +Inf\n' in scrape.text
    assert 'midstream_values_sum{sign="-1",sketch="huge"} -Inf\n' in scrape.text
    assert 'midstream_merged_values{q="0.5",sketch="silent"} NaN\n' in scrape.text
    bare = [sample.name.removeprefix("midstream_") for sample in scrape.samples if sample.labels["sketch"] == "bare"]
    assert bare == ["values_count", "values_sum", "epsilon", "delta", "merged_epsilon", "guarantee_info"]


def quantile_samples(family, q_label, labels, answer):
    for one in answer["quantiles"]:
        q = f"{one['q']:g}"
        yield family, {**labels, q_label: q}, one["value"]
        yield f"{family}_lower", {**labels, "q": q}, one["lower"]
        yield f"{family}_upper", {**labels, "q": q}, one["upper"]


def queried_samples(api, hosts, sums, window):
    """What a scrape should hold, by the query routes."""
    described, meanings = api.describe("t"), set()
    for host in hosts:
        labels, lifetime = {"host": host}, api.count("t", label=f"host={host}")
        if described["kind"] == "counter":
            answer = api.ask("t", "count", label=f"host={host}", **window)
            yield "events_total", labels, lifetime
            yield "window_events", labels, answer["count"]
        else:
            answer = api.ask("t", "quantiles", label=f"host={host}", **window)
            yield from quantile_samples("values", "quantile", labels, answer)
            yield "values_count", labels, lifetime
            yield "values_sum", labels, sums[host]
        yield "epsilon", labels, answer["guarantee"]["epsilon"]
        yield "delta", labels, answer["guarantee"]["delta"]
        if "worst_case_epsilon" in answer["guarantee"]:
            yield "worst_case_epsilon", labels, answer["guarantee"]["worst_case_epsilon"]
        meanings.add((answer["guarantee"]["error"], answer["guarantee"]["assumes"]))
    ((error, assumes),) = meanings
    yield "guarantee_info", {"error": error, "assumes": assumes}, 1
    if described["kind"] == "quantile" and (ALGORITHMS[described["algorithm"]]._mergeable or len(hosts) == 1):
        answer = api.ask("t", "quantiles", **window)
        yield from quantile_samples("merged_values", "q", {}, answer)
        yield "merged_epsilon", {}, answer["guarantee"]["epsilon"]


@pytest.mark.parametrize(
    ("config", "series"),
    [
        *[({"algorithm": algorithm}, series) for algorithm in ALGORITHMS for series in (1, 22)],
        ({"delta": 0.001, "export": {"window": None, "quantiles": [0, 0.001, 0.55, 1]}}, 22),
    ],
    ids=str,
)
def test_a_scrape_has_the_numbers_of_the_query_routes(api, clock, rng, monkeypatch, config, series):
    monkeypatch.setattr(exporting, "_MOST_SERIES", 10)
    created = api.create("t", **config)
    hosts = [f"h{number}" for number in range(series)]
    sums = dict.fromkeys(hosts, 0)
    for pause in (60, 240, 60, 0):
        for number, host in enumerate(hosts):
            if number == 5 and sums[host]:  # Its window will be empty.
                continue
            size = [4, 300, 1, 6000][number % 4]
            values = rng.integers(1, 10**6, size).tolist()
            payload = {"by": size**2} if created["kind"] == "counter" else {"values": values}
            assert not ok(api.ingest({"name": "t", "labels": {"host": host}, **payload})).get("rejected")
            sums[host] += sum(values)
        clock.advance(pause)
    window = {"window": created["export"]["window"]} if created["export"]["window"] else {}
    expected = [
        (f"midstream_{name}", sorted({**labels, "sketch": "t"}.items()), value)
        for name, labels, value in queried_samples(api, hosts, sums, window)
    ]
    scraped = [
        (sample.name, list(sample.labels.items()), None if math.isnan(sample.value) else sample.value)
        for sample in Scrape(api, "/metrics/sketches").samples
    ]
    assert sorted(scraped) == sorted(expected)


def test_label_text_is_kept_within_its_bound(api, monkeypatch):
    cache = Memo(text._label_text, text._entry_bytes, 20_000)
    monkeypatch.setattr(text, "_label_texts", cache)
    hosts = [f"{number:01000}" for number in range(12)]
    ok(api.ingest(*[{"name": "c", "labels": {"host": host}, "by": by} for by, host in enumerate(hosts)]))
    scrape = Scrape(api)
    assert [scrape("midstream_events_total", host=host, sketch="c") for host in hosts] == list(range(12))
    assert 0 < len(cache) < 10  # An entry holds its label twice.
