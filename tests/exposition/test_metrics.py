import json
import subprocess

import numpy as np

from tests.api.test_cases import AWKWARD_TEXT
from tests.support.scrapes import Scrape, prometheus
from tests.support.servers import eventually, need, ok
from tests.support.truth import rank_error


def test_the_exact_exposition(api, clock):
    api.create("t", export={"quantiles": [0.5]})
    ok(api.push("t", [10], labels={"host": "a"}))
    ok(api.add("c", 5))
    clock.advance(600)
    ok(api.push("t", [-1, -2, -3], labels={"host": "a"}))
    ok(api.push("t", [7, 8, 9, 9], labels={"host": "b"}))
    ok(api.add("c", 2))
    response = api.get("/metrics/sketches", headers={"Accept": "application/openmetrics-text"})
    assert response.headers["content-type"] == "text/plain; version=0.0.4; charset=utf-8"
    assert [line for line in response.text.splitlines() if line[0] != "#" and 'host="b"' not in line] == [
        'midstream_values{host="a",quantile="0.5",sketch="t"} -2.0',
        'midstream_values_count{host="a",sketch="t"} 4.0',
        'midstream_values_sum{host="a",sketch="t"} 4.0',
        'midstream_values_lower{host="a",q="0.5",sketch="t"} -2.0',
        'midstream_values_upper{host="a",q="0.5",sketch="t"} -2.0',
        'midstream_merged_values{q="0.5",sketch="t"} 7.0',
        'midstream_merged_values_lower{q="0.5",sketch="t"} 7.0',
        'midstream_merged_values_upper{q="0.5",sketch="t"} 7.0',
        'midstream_events_total{sketch="c"} 7.0',
        'midstream_window_events{sketch="c"} 2.0',
        'midstream_epsilon{sketch="c"} 0.0',
        'midstream_epsilon{host="a",sketch="t"} 0.0',
        'midstream_delta{sketch="c"} 0.01',
        'midstream_delta{host="a",sketch="t"} 0.01',
        'midstream_merged_epsilon{sketch="t"} 0.0',
        'midstream_guarantee_info{assumes="nothing",error="relative",sketch="c"} 1.0',
        'midstream_guarantee_info{assumes="nothing",error="rank",sketch="t"} 1.0',
    ]


def test_a_remedian_whose_latencies_double_shows_its_assumption_and_its_worst_case(api, rng):
    api.create("t", algorithm="remedian")
    values = rng.lognormal(3, 0.2, 100_000) * np.repeat([1, 2], 50_000)
    ok(api.push("t", values))
    scrape = Scrape(api)
    error = rank_error(np.sort(values), 0.5, scrape("midstream_values", sketch="t", quantile="0.5"))
    assert scrape("midstream_epsilon", sketch="t") < error <= scrape("midstream_worst_case_epsilon", sketch="t")
    assert scrape("midstream_guarantee_info", sketch="t", error="rank", assumes="random_order") == 1


def test_only_series_with_sampled_lines_in_their_window_are_marked(api, clock):
    def marked():
        return [(one.labels, one.value) for one in Scrape(api).samples if one.name == "midstream_sampled"]

    ok(api.post("/v1/statsd", content="t:5|ms|#host:a\nc:1|c|#host:a"))
    assert marked() == []
    ok(api.post("/v1/statsd", content="t:5|ms|@0.1|#host:b\nc:1|c|@0.1|#host:b"))
    clock.advance(120)
    ok(api.post("/v1/statsd", content="t:5|ms|#host:b\nc:1|c|#host:b"))
    assert marked() == [({"host": "b", "sketch": name}, 1) for name in "ct"]
    clock.advance(240)
    assert marked() == []


def test_the_services_own_metrics(api):
    for _ in range(2):
        ok(api.push("t", [1, 2, 3], key="k"))
    api.get("/v1/sketches/secret/median")
    api.get("/secret")
    api.maintain()
    scrape = Scrape(api, "/metrics/service")
    route = "/v1/sketches/{name}/values"
    assert scrape("midstream_http_requests_total", route=route, method="POST", status="200") == 2
    assert scrape("midstream_http_request_duration_seconds_count", route=route) == 2
    assert scrape("midstream_accepted_values_total") == 3
    assert scrape("midstream_refusals_total", reason="unknown_sketch") == 1
    assert (scrape("midstream_sketches"), scrape("midstream_series")) == (1, 1)
    assert "secret" not in scrape.text
    assert "midstream_values" not in scrape.text


def test_a_real_prometheus_reads_the_same_median(api, rng, tmp_path):
    for text in [*AWKWARD_TEXT, "cr\rlf"]:
        ok(api.push("checkout.ms", rng.normal(size=5000), labels={"path": text, "job": "shop", "instance": "i"}))
    ok(api.add("logins", 10**9))
    api.create("silent")
    lint = subprocess.run(
        [need("promtool"), "check", "metrics"], input=api.get("/metrics").content, capture_output=True
    )
    assert (lint.returncode, lint.stdout + lint.stderr) == (0, b"")

    job = {"job_name": "midstream", "honor_labels": True, "scrape_interval": "200ms"}
    job["static_configs"] = [{"targets": [api.url.removeprefix("http://")]}]
    (tmp_path / "prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
    with prometheus(tmp_path, tmp_path / "prometheus.yml") as promql:
        (merged,) = eventually(lambda: promql('midstream_merged_values{sketch="checkout.ms",q="0.5"}'))
        answer = api.ask("checkout.ms", window="5m", by="path")
        assert float(merged["value"][1]) == answer["median"]
        scraped = promql('midstream_values{job="shop",instance="i",quantile="0.5"}')
        assert {one["metric"]["path"]: float(one["value"][1]) for one in scraped} == {
            group["labels"]["path"]: group["median"] for group in answer["groups"]
        }
        assert float(promql("midstream_events_total")[0]["value"][1]) == api.count("logins")
