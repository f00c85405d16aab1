"""Small inputs that have broken similar systems."""

import math
import struct

import numpy as np
import pytest

from tests.support.scrapes import Scrape
from tests.support.servers import ok, refused
from tests.support.truth import TRACES, assert_within_bounds, read_trace

VALUES = "/v1/sketches/t/values"
AWKWARD_TEXT = ["a/b", 'say "hi"', "back\\slash", "two\nlines", "k=v=w", "\\n", "[1]", "é☃𝄞", "a\0b", " ", "a,b}&#+%"]


def values_of(answer):
    return [one["value"] for one in answer["quantiles"]]


@pytest.mark.parametrize("padding", [1, 500], ids=["short", "long"])
@pytest.mark.parametrize(
    "bad",
    ["NaN", "Infinity", "-Infinity", "1e999", "9" * 400, "null", "true", '"4"', "[4]", "[]", "{}"],
    ids=lambda t: t[:9],
)
def test_one_bad_value_stores_nothing(api, bad, padding):
    ok(api.push("t", [1, 2, 3]))
    array = f"[{'7,' * padding}{bad},8]"
    for body in (array, f'{{"values":{array},"labels":{{"a":"[\\u005b"}}}}'):
        refused(api.post(VALUES, content=body), 422, "invalid", f"values[{padding}]")
    body = f'{{"items":[{{"name":"t","values":[1]}},{{"name":"t","values":{array}}}]}}'
    refused(api.post("/v1/ingest", content=body), 422, "invalid", "items[1]", f"values[{padding}]")
    assert (api.ask("t")["count"], api.ask("t")["median"]) == (3, 2)


@pytest.mark.parametrize("length", [2, 500])
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_one_bad_binary_value_stores_nothing(api, bad, length):
    ok(api.push("t", [1, 2, 3]))
    body = struct.pack(f"<{length}d", *[5.0] * (length - 1), bad)
    response = api.post(VALUES, content=body, headers={"Content-Type": "application/octet-stream"})
    refused(response, 422, "invalid", f"values[{length - 1}]")
    assert api.count("t") == 3


def test_a_single_value_is_every_quantile(api):
    ok(api.push("t", [42]))
    answer = api.ask("t", "quantiles", q=[0, 0.01, 0.5, 0.99, 1])
    assert {(one["value"], one["lower"], one["upper"]) for one in answer["quantiles"]} == {(42, 42, 42)}
    assert answer["guarantee"]["epsilon"] == 0


def test_an_outlier_is_not_interpolated(api):
    ok(api.push("t", [*range(1, 20), 1_000_000]))
    found = values_of(api.ask("t", "quantiles", q=[q / 100 for q in range(101)]))
    assert found == sorted(found)
    assert (found[0], found[90], found[100]) == (1, 18, 1_000_000)


def test_heavy_ties(api):
    ok(api.push("t", [5] * 19_980 + [100] * 20))
    assert values_of(api.ask("t", "quantiles", q=[0.5, 0.99])) == [5, 5]


@pytest.mark.parametrize("order", ["sorted", "reversed", "shuffled"])
def test_order_does_not_matter(api, order, rng):
    values = np.arange(1, 100_001)
    values = {"sorted": values, "reversed": values[::-1], "shuffled": rng.permutation(values)}[order]
    for batch in np.split(values, 40):
        ok(api.push("t", batch.tolist()))
    answer = api.ask("t", "quantiles", q=[0.01, 0.5, 0.9, 0.99])
    assert_within_bounds(answer, values)
    assert 0 < answer["guarantee"]["epsilon"] <= 0.005


def test_negative_series_together(api):
    ok(api.push("t", range(-10, -5), labels={"host": "a"}))
    ok(api.push("t", range(-5, 0), labels={"host": "b"}))
    answer = api.ask("t", "quantiles", q=0.75)
    assert (answer["count"], values_of(answer)) == (10, [-3])


@pytest.mark.parametrize("silence", [400, 4000], ids=["kept", "aged"])
def test_silence_empties_the_window_and_not_the_lifetime(api, clock, silence):
    ok(api.push("t", [7]))
    clock.advance(silence)
    api.maintain()
    answer = api.ask("t", window="5m")
    assert [answer[field] for field in ("count", "median", "lower", "upper")] == [0, None, None, None]
    scrape = Scrape(api)
    assert math.isnan(scrape("midstream_values", sketch="t", quantile="0.5"))
    assert (scrape("midstream_values_count", sketch="t"), scrape("midstream_values_sum", sketch="t")) == (1, 7)
    assert api.ask("t")["median"] == 7


def test_the_wrong_kind_is_a_conflict(api):
    ok(api.push("t", [1]))
    ok(api.add("c", 2))
    refused(api.push("c", [1]), 409, "wrong_kind", "counter")
    refused(api.add("t", 1), 409, "wrong_kind", "quantile")
    refused(api.get("/v1/sketches/c/median"), 409, "wrong_kind")
    scrape = Scrape(api)
    assert (scrape("midstream_values_count", sketch="t"), scrape("midstream_events_total", sketch="c")) == (1, 2)


def test_label_order_and_empty_values_make_no_new_series(api):
    for labels in ({"a": "1", "b": "2"}, {"b": "2", "a": "1"}, {"a": "1"}, {"a": "1", "b": ""}):
        ok(api.push("t", [1], labels=labels))
    assert api.describe("t")["series"] == 2


@pytest.mark.parametrize("text", AWKWARD_TEXT)
def test_a_label_value_stays_as_it_was_written(api, text):
    ok(api.push("t", [1], labels={"path": "other"}))
    ok(api.push("t", [5] * 100, labels={"path": text}))
    ok(api.post(VALUES, params={"label": f"path={text}"}, json=[5]))
    assert api.count("t", label=f"path={text}") == 101
    assert {group["labels"]["path"] for group in api.ask("t", by="path")["groups"]} == {"other", text}
    assert Scrape(api)("midstream_values_count", sketch="t", path=text) == 101
    assert api.delete("/v1/sketches/t", params={"label": f"path={text}"}).status_code == 204
    assert api.count("t") == 1


@pytest.mark.parametrize("values", [b"1", b"1," * 200 + b"1"], ids=["short", "long"])
def test_a_label_that_is_not_unicode_is_refused(api, values):
    ok(api.push("t", [1]))
    refused(api.post(VALUES, content=b'{"values":[%s],"labels":{"a":"\xff"}}' % values), 400, "unreadable", "UTF-8")
    refused(api.post(VALUES, content=b'{"values":[%s],"labels":{"a":"\\ud800"}}' % values), 422, "invalid", "Unicode")
    refused(api.post(VALUES, content=b'{"values":[%s],"labels":{"a\\u0000":"b"}}' % values), 422, "invalid", "label")
    refused(api.post(f"{VALUES}?label=a=%FF", json=[1]), 400, "unreadable", "UTF-8")
    refused(api.delete("/v1/sketches/t?label=a=%FF"), 400, "unreadable", "UTF-8")
    assert Scrape(api)("midstream_values_count", sketch="t") == api.count("t") == 1


def test_the_cap_on_series(serve):
    api = serve(max_series=3)
    for host in "abc":
        ok(api.push("t", [1], labels={"host": host}))
    refused(api.push("t", [1], labels={"host": "d"}), 422, "series_limit", "--max-series")
    assert Scrape(api)("midstream_refusals_total", reason="series_limit") == 1
    ok(api.push("t", [1], labels={"host": "a"}))
    api.delete("/v1/sketches/t", params={"label": "host=b"})
    ok(api.push("t", [1], labels={"host": "d"}))
    assert api.count("t") == 4


def test_only_the_idle_series_expires(api, clock):
    api.create("t", expire_after="1m")
    ok(api.push("t", [1], labels={"series": "A"}))
    for _ in range(10):
        ok(api.push("t", [2], labels={"series": "B"}))
        clock.advance(20)
    assert [(group["labels"], group["count"]) for group in api.ask("t", by="series")["groups"]] == [
        ({"series": "B"}, 10)
    ]
    assert api.describe("t")["series"] == 1


def test_absurd_parameters(api):
    ok(api.push("t", [1]))
    for config in ({"epsilon": 1e-9}, {"epsilon": 5e-324}, {"kind": "counter", "epsilon": 1e-9}):
        refused(api.put("/v1/sketches/u", json=config), 422, "invalid", "epsilon")
    refused(api.put("/v1/sketches/u", json={"delta": 1}), 422, "invalid", "delta")
    refused(api.get("/v1/sketches/t/quantiles?q=-1"), 422, "invalid", "q")
    refused(api.get("/v1/sketches/t/median?delta=1"), 422, "invalid", "delta")
    refused(api.get("/v1/sketches/t/rank?value=nan"), 422, "invalid", "value")


def test_values_whose_sum_overflows(api):
    for values in ([1.7e308] * 2, [1.7e308] * 100, [-1.7e308] * 200):
        ok(api.push("t", values))
    assert api.ask("t")["median"] == -1.7e308
    assert Scrape(api)("midstream_values_count", sketch="t") == 302


@pytest.mark.parametrize("trace", TRACES)
def test_real_traces(api, clock, trace):
    rows = read_trace(trace)
    for start in range(0, len(rows), 500):
        batch = rows[start : start + 500]
        for label in sorted({label for _, label in batch}):
            ok(api.push("t", [value for value, own in batch if own == label], labels={"source": label}))
        clock.advance(4)
    for window in ({}, {"window": "5m"}):
        answer = api.ask("t", "quantiles", q=[0.5, 0.9, 0.99], by="source", **window)
        assert_within_bounds(answer, [value for value, _ in rows])
        assert len(answer["groups"]) == len({label for _, label in rows})
        for group in answer["groups"]:
            assert_within_bounds(group, [value for value, own in rows if own == group["labels"].get("source", "")])
