import math

import numpy as np
import pytest

from midstream.cli.output import sentences
from tests.support.otlp import (
    CUMULATIVE,
    JSON,
    NOW,
    PROTOBUF,
    attributes,
    counter,
    export,
    histogram,
    metric,
    metrics,
    point,
    stored,
)
from tests.support.servers import ok, run_midstream
from tests.support.truth import TAILS, exact_quantile


def test_a_histogram_is_its_exact_counts_and_says_what_it_assumes(api):
    stored(api, metrics(histogram("checkout", point([-3, 0, 3, 4, 900], 0), unit="ms")))
    answer = api.ask("checkout_ms", "histogram")
    assert [list(one.values()) for one in answer["buckets"]] == [[-4, -2, 1], [0, 0, 1], [2, 4, 2], [512, 1024, 1]]
    assert api.describe("checkout_ms")["algorithm"] == "log-histogram"
    median = api.ask("checkout_ms")
    assert (median["lower"], median["upper"], median["guarantee"]["epsilon"]) == (2, 4, pytest.approx(1 / 3))
    for said in (answer, median, api.ask("checkout_ms", "rank", value=3), api.ask("checkout_ms", "quantiles")):
        assert said["guarantee"]["assumes"] == "sender_buckets"
    assert "sender" in sentences(median)
    scrape = api.get("/metrics").text
    assert 'midstream_guarantee_info{assumes="sender_buckets",error="relative",sketch="checkout_ms"} 1' in scrape
    assert 'midstream_values_sum{service_name="shop",sketch="checkout_ms"} 904' in scrape
    assert "midstream_worst_case_epsilon" not in scrape


def test_points_and_values_share_a_series_through_slots_and_folds(api, clock, rng):
    api.create("t", algorithm="log-histogram", window={"keep": "3m"})
    sent = []
    for scale in (2, 8, 5, 4, 6, 5):
        now, before, raw = (rng.lognormal(3, 2, 40) for _ in range(3))
        times = [{"timeUnixNano": (clock.now - age) * 10**6} for age in (0, 60_000)]
        stored(api, metrics(histogram("t", point(now, scale, **times[0]), point(before, scale, **times[1]))))
        ok(api.push("t", raw, labels={"service_name": "shop"}))
        sent += [*now, *before, *raw]
        clock.advance(60)
        api.maintain()
    answer, ordered = api.ask("t", "quantiles", q=[0, *TAILS, 1]), np.sort(sent)
    assert (answer["count"], api.describe("t")["series"]) == (720, 1)
    assert answer["guarantee"]["epsilon"] == pytest.approx(math.tanh(math.log(2) / 8))
    for one in answer["quantiles"]:
        assert one["lower"] <= exact_quantile(ordered, one["q"]) <= one["upper"]
    # The coarse point has left the window, and no longer coarsens it.
    recent = api.ask("t", window="3m")
    assert (recent["count"], recent["guarantee"]["epsilon"]) == (320, pytest.approx(math.tanh(math.log(2) / 32)))


def test_what_a_sender_leaves_out_is_not_made_up(api):
    stored(api, metrics(histogram("t", point([3], 0, without=("min", "max", "sum")))))
    answer = api.ask("t", "quantiles", q=[0, 1])
    assert [(one["lower"], one["upper"]) for one in answer["quantiles"]] == [(2, 4), (2, 4)]
    assert answer["guarantee"]["epsilon"] > 0.33
    assert 'midstream_values_sum{service_name="shop",sketch="t"} NaN' in api.get("/metrics").text


def test_a_wide_zero_bucket_shows_its_width(api):
    stored(api, metrics(histogram("t", point([0.1, 0.2, 3], 0, zero_threshold=0.5))))
    assert api.ask("t", "histogram")["buckets"][0] == {"lower": -0.5, "upper": 0.5, "count": 2}
    assert api.ask("t")["guarantee"]["epsilon"] == 1


def test_a_dump_and_a_restore_keep_what_is_assumed(api, tmp_path):
    stored(api, metrics(histogram("t", point([0.1, 3, 50], without=("max", "sum"), zero_threshold=0.5))))
    before = api.ask("t", "quantiles", q=[0, 0.5, 1])
    assert run_midstream("dump", tmp_path / "dump", "--url", api.url).returncode == 0
    api.delete("/v1/sketches/t")
    assert run_midstream("restore", tmp_path / "dump", "--url", api.url).returncode == 0
    assert api.ask("t", "quantiles", q=[0, 0.5, 1]) == before


@pytest.mark.parametrize("media", [PROTOBUF, JSON])
def test_a_sum_is_an_increment_under_its_attributes(api, media):
    api.create("logins", algorithm="exact")
    own = attributes({"http.route": "/pay", "le": 1, "ok": True, "via": ["a", 2], "none": ""})
    points = [{"asInt": str(2**53 + 1), "attributes": own}, {"asDouble": 3, "attributes": own}, {"asInt": 0}]
    stored(api, metrics(counter("logins", *points, unit="{login}"), pod="p"), media)
    first, _ = api.ask("logins", "count", by=["http_route", "tag_le", "ok", "via", "none", "pod"])["groups"][::-1]
    assert first["labels"] == {"http_route": "/pay", "ok": "true", "tag_le": "1", "via": '["a",2]'}
    assert first["count"] == 2**53 + 4


def test_a_sketch_is_named_for_its_metric_and_unit(api):
    names = {("a", "ms"): "a_ms", ("b_ms", "ms"): "b_ms", ("c.ms", "ms"): "c.ms", ("d", "1"): "d", ("e", "{x}"): "e"}
    names |= {("items", "ms"): "items_ms", ("g/h", "By/s"): "g_h_By_s"}
    stored(api, metrics(*[counter(name, {"asInt": 1}, unit=unit) for name, unit in names]))
    assert {one["name"] for one in ok(api.get("/v1/sketches"))["sketches"]} == set(names.values())


def buckets(offset, *counts, **fields):
    return {"count": sum(counts) % 2**64, "positive": {"offset": offset, "bucketCounts": list(counts)}, **fields}


REJECTED = [
    (counter("t", {"asInt": 1}, aggregationTemporality=CUMULATIVE), "TEMPORALITY_PREFERENCE=delta"),
    (histogram("t", point([1]), aggregationTemporality=0), "cumulativetodelta"),
    (metric("t", "histogram", {"count": 1}), "=base2_exponential_bucket_histogram"),
    (metric("t", "gauge", {"asInt": 1}), "filter processor"),
    (metric("t", "summary", {"count": 1}), "exponential histogram"),
    (counter("t", {"asInt": 1}, isMonotonic=False), "can fall"),
    *[(counter("t", {"asDouble": by}), "smaller unit") for by in (0.5, -1, "NaN", "Infinity", 2.0**63)],
    (counter("t", {}), "missing"),
    (counter("t", {"asInt": 1, "timeUnixNano": 0}), "time_unix_nano"),
    (counter("t", {"asInt": 1, "timeUnixNano": NOW * 2}), "clock"),
    (counter("t", {"asInt": 1, "attributes": attributes({f"a{n}": n for n in range(16)})}), "may have 16"),
    *[(counter(name, {"asInt": 1}), "rename") for name in ("", "вход", "n" * 201)],
    (histogram("t", buckets(0, 1, scale=-1)), "max_size"),
    (histogram("t", buckets(0, 1, count=2)), "buckets hold 1"),
    (histogram("t", buckets(0, 2**63)), "the most for one point"),
    (histogram("t", buckets(0, 2**63, 2**63, 1)), "buckets hold 18,446"),
    (histogram("t", buckets(2**31 - 1, 0, 1, scale=20)), "beyond any float64"),
    *[(histogram("t", buckets(offset, 1)), "beyond any float64") for offset in (1024, -1076, -(2**31))],
    *[(histogram("t", buckets(0, 1, zeroThreshold=width)), "zero threshold") for width in (-1, "NaN")],
]


@pytest.mark.parametrize("media", [PROTOBUF, JSON])
def test_what_would_need_a_guess_is_rejected_alone_with_its_remedy(api, media):
    for bad, remedy in REJECTED:
        rejected, why = export(api, metrics(bad, histogram("good", point([1, 2]))), media)
        assert (rejected, remedy in why) == (1, True), why
        newest = ok(api.get("/v1/refusals"))["refusals"][0]
        assert (newest["source"], remedy in newest["detail"]) == ("otlp", True)
    assert [one["name"] for one in ok(api.get("/v1/sketches"))["sketches"]] == ["good"]
    assert api.count("good") == 2 * len(REJECTED)


def test_points_without_values_store_nothing_and_coarsen_nothing(api):
    empty = [
        {"scale": 0},
        buckets(5, 0, 0, scale=-4),
        buckets(5, 9, flags=1),
        {"count": 2, "zeroCount": 2, "scale": -3},
    ]
    stored(api, metrics(histogram("t", *empty, buckets(1 << 20, 0, 3, 0, scale=20)), counter("c", {"flags": 1})))
    assert (api.count("t"), api.ask("t", "histogram", schema=8)["schema"]) == (5, 6)


def test_a_sketch_that_cannot_take_a_point_says_so(api):
    api.create("kll")
    api.create("events", kind="counter")
    some = histogram("kll", point([1])), histogram("events", point([1])), counter("kll", {"asInt": 1})
    rejected, why = export(api, metrics(*some, histogram("good", point([1]))))
    assert (rejected, api.count("kll"), api.count("good")) == (3, 0, 1)
    assert all(words in why for words in ("log-histogram", "is a counter", "is a quantile sketch"))


def test_a_rule_lies_over_the_defaults(serve, tmp_path):
    (tmp_path / "rules").write_text(
        '[[sketch]]\nmatch = "strict"\nlabels = { overflow = false }\n'
        '[[sketch]]\nmatch = "ranks"\nalgorithm = "kll"\n'
        '[[sketch]]\nmatch = "*"\nepsilon = 0.05\ndelta = 0.001\nlabels = { drop = ["pod"] }\n'
    )
    api = serve(rules=str(tmp_path / "rules"))
    assert export(api, metrics(*[histogram(name, point([1])) for name in ("strict", "ranks", "t")]))[0] == 1
    ok(api.push("plain", [1]))
    made = {one["name"]: one for one in ok(api.get("/v1/sketches"))["sketches"]}
    assert {name: one["labels"]["overflow"] for name, one in made.items()} == {
        "strict": False,
        "t": True,
        "plain": False,
    }
    assert (made["t"]["algorithm"], made["t"]["epsilon"], made["t"]["labels"]["drop"]) == (
        "log-histogram",
        0.05,
        ["pod"],
    )


def test_no_auto_create_holds(serve):
    api = serve(no_auto_create=True)
    rejected, why = export(api, metrics(histogram("t", point([1]), point([2]))))
    assert (rejected, "no sketch named t" in why, ok(api.get("/v1/sketches"))["sketches"]) == (2, True, [])


@pytest.mark.parametrize("key", ["service.name", "service_name", "service-name"])
def test_a_points_attribute_does_not_change_the_resources_name(api, key):
    points = [point([1], attributes=attributes({key: value, "span.name": "s"})) for value in ("db", "shop")]
    stored(api, metrics(histogram("t", *points)))
    groups = api.ask("t", by=["service_name", "tag_service_name", "span_name"])["groups"]
    same = {"service_name": "shop", "span_name": "s"}
    assert [one["labels"] for one in groups] == [same, same | {"tag_service_name": "db"}]
