"""What a scrape of native histograms holds, and what a real Prometheus makes of it."""

import json
import math
from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from midstream.exposition.histograms import HistogramFamily
from midstream.sketches import KLL, log_buckets
from midstream.sketches.bucket_counts import BucketCounts
from midstream.sketches.bucket_rows import BucketRows
from midstream.sketches.registry import ALGORITHMS
from midstream.stores.base import Series
from tests.api.test_cases import AWKWARD_TEXT
from tests.support.histograms import MEDIA, decode, scrape_histograms, true_buckets
from tests.support.redis_servers import replica
from tests.support.scrapes import Scrape, prometheus
from tests.support.servers import eventually, ok, refused
from tests.support.truth import exact_quantile

T = (("sketch", "t"),)
ROWS = st.tuples(st.integers(0, 8), st.dictionaries(st.integers(-40, 40), st.integers(1, 2**56), min_size=1))


@given(st.lists(ROWS, min_size=1, max_size=5), st.sampled_from([1, 30]))
def test_any_rows_read_back_as_they_were(rows, spread):
    unions, expected = [], {}
    for number, (scale, counts) in enumerate(rows):
        keys = sorted(counts)
        found = BucketCounts(scale, np.array(keys) * spread, np.array([counts[key] for key in keys]))
        unions.append([(b"", found)])
        buckets = {(np.sign(key), key and abs(key) * spread - (1077 << scale)): counts[key] for key in keys}
        expected[(("sketch", f"s{number}"),)] = scale, buckets, 1.5
    family = HistogramFamily()
    series = [Series((), 0, 1.5, None, ())] * len(rows)
    family.add([f"s{number}" for number in range(len(rows))], series, BucketRows.of(unions, 8, [100] * len(rows)))
    assert decode(b"".join(family.pieces())) == expected


@pytest.mark.parametrize(
    ("config", "finest"),
    [({}, 7), ({"window": None}, 7), ({"epsilon": 0.1}, 3), ({"algorithm": "log-histogram", "epsilon": 0.0001}, 8)],
    ids=str,
)
def test_a_histogram_has_the_exact_counts_at_any_schema(api, clock, rng, config, finest):
    api.create("t", **config)
    sent = defaultdict(list)
    for _ in range(2):
        streams = {
            "compacted": rng.lognormal(3, 1, 4000),
            "both signs": np.append(rng.normal(size=300), [0, -0.0]),
            "negative": -rng.lognormal(size=20),
            "zeros": [0, 0],
            "bounds": [0.5, 1, 2, -1, 1024, 5e-324, 1e300],
        }
        for kind, values in streams.items():
            ok(api.push("t", values, labels={"kind": kind}))
            sent[kind] += list(values)
        ok(api.push("t", [3, 700], weights=[1001, 6], labels={"kind": "weighted"}))
        sent["weighted"] += [3] * 1001 + [700] * 6
        clock.advance(60)
        api.maintain()
    for params in ({}, {"schema": 0}, {"schema": 8}):
        schema = min(params.get("schema", 5), finest)
        assert scrape_histograms(api, **params) == {
            (("kind", kind), *T): (schema, true_buckets(values, schema), pytest.approx(math.fsum(values)))
            for kind, values in sent.items()
        }


def test_only_series_with_exact_counts_are_there(api):
    assert scrape_histograms(api) == {}
    for name, cls in ALGORITHMS.items():
        api.create(name, algorithm=name)
        ok(api.add(name, 1) if cls.kind == "counter" else api.push(name, [1]))
    api.create("silent")
    ok(api.push("kll", [], labels={"host": "empty"}))
    assert set(scrape_histograms(api)) == {(("sketch", "kll"),), (("sketch", "log-histogram"),)}


@pytest.mark.parametrize("make_store", ["memory"], indirect=True)
def test_a_series_that_version_1_compacted_is_left_out_for_good(api, clock, rng):
    api.create("t", window={"keep": "3m"})
    for host in "ab":
        ok(api.push("t", rng.normal(size=5000), labels={"host": host}))
    old = api.call(api.store.read("t", api.store.recall("t"), {"host": {"a"}}, None)).series[0].slots[0][1]
    old._act_as_version_1()
    assert KLL._distribution([old]) is None
    for _ in range(6):
        assert list(scrape_histograms(api)) == [(("host", "b"), *T)]
        clock.advance(60)
        api.maintain()
        ok(api.push("t", [1], labels={"host": "a"}))


def test_a_prefix_picks_sketches_without_reading_the_others(api, monkeypatch):
    ok(api.ingest(*[{"name": name, "values": [1]} for name in ("shop_a", "shop_b", "a_shop_")]))
    asked, config = set(), api.store.config
    monkeypatch.setattr(api.store, "config", lambda name: asked.add(name) or config(name))
    assert {dict(labels)["sketch"] for labels in scrape_histograms(api, prefix="shop_", other=1)} == {
        "shop_a",
        "shop_b",
    }
    text = Scrape(api, "/metrics/sketches?prefix=shop_&schema=x&other=1")
    assert {one.labels["sketch"] for one in text.samples} == asked == {"shop_a", "shop_b"}
    assert Scrape(api, "/metrics?prefix=shop_")("midstream_values_count", sketch="a_shop_") == 1


@pytest.mark.parametrize("make_store", ["memory"], indirect=True)
def test_any_other_format_or_schema_is_refused(api):
    kind = MEDIA.partition(";")[0]
    for accept in ["", "*/*", "text/plain;version=0.0.4;q=0.5,*/*;q=0.1", f"{MEDIA};q=0.0", f"{kind};encoding=text"]:
        response = api.get("/metrics/histograms", headers={"Accept": accept})
        refused(response, 406, "not_acceptable", f"Accept: {MEDIA}", "native-histograms", "scrape_native_histograms")
    for accept in [MEDIA, kind, f"text/plain, {MEDIA.replace(' ', '')};q=0.05"]:
        response = api.get("/metrics/histograms", headers={"Accept": accept})
        assert (response.status_code, response.headers["Vary"]) == (200, "Accept-Encoding, Accept")
    for schema in (-1, 9, "fine"):
        refused(api.get(f"/metrics/histograms?schema={schema}", headers={"Accept": MEDIA}), 422, "invalid", "schema")


def test_a_real_prometheus_finds_the_true_quantiles_and_no_reset(redis_server, clock, rng, tmp_path):
    with replica(redis_server.url, clock) as api:
        api.create("t", window={"keep": "3m"})
        api.create("u", algorithm="log-histogram", window={"keep": "3m"})
        sent, hosts = [], [*AWKWARD_TEXT[:3], "b"]

        def send(size):
            for number, host in enumerate(hosts):
                values = np.concatenate([rng.lognormal(number, 1, size), -rng.lognormal(size=size // 10), [0] * 50])
                ok(api.ingest(*[{"name": name, "labels": {"host": host}, "values": list(values)} for name in "tu"]))
                sent.extend(values)

        send(20_000)
        first = len(sent)
        job = {"job_name": "midstream", "metrics_path": "/metrics/histograms", "scrape_interval": "200ms"}
        job["static_configs"] = [{"targets": [api.url.removeprefix("http://")]}]
        (tmp_path / "prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
        with prometheus(tmp_path, tmp_path / "prometheus.yml", "--enable-feature=native-histograms") as promql:

            def number(query):
                return next((float(one["value"][1]) for one in promql(query)), None)

            def wait_for_a_scrape():
                eventually(lambda: number("histogram_count(sum(midstream_distribution))") == 2 * len(sent))

            wait_for_a_scrape()
            for _ in range(6):
                send(1100)
                clock.advance(60)
                api.maintain()
                wait_for_a_scrape()
            assert {one["metric"]["host"] for one in promql("midstream_distribution")} == set(hosts)
            for name in "tu":
                series = f'midstream_distribution{{sketch="{name}"}}'
                assert number(f"histogram_sum(sum({series}))") == pytest.approx(sum(sent))
                # A reset would add a series' first values to its increase, which would then be over twice this.
                increases = promql(f"histogram_count(increase({series}[1h]))")
                assert len(increases) == len(hosts)
                assert all(float(one["value"][1]) < 2 * (len(sent) - first) / len(hosts) for one in increases)
                for values, histogram in [(sent, f"sum({series})"), (sent[first:], f"sum(increase({series}[1h]))")]:
                    for q in (0.001, 0.05, 0.1, 0.5, 0.9, 0.999):
                        truth = exact_quantile(np.sort(values), q)
                        found = number(f"histogram_quantile({q}, {histogram})")
                        assert abs(found - truth) <= log_buckets.width(5) * abs(truth), (histogram, q)
