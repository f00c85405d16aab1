"""Keeping, dropping and overflowing labels, and exporting groups."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from midstream.model.label_policy import LabelPolicy
from midstream.model.labels import encode_labels
from tests.support.histograms import ACCEPT
from tests.support.scrapes import Scrape
from tests.support.servers import ok, refused
from tests.support.truth import assert_within_bounds

SKETCH = "/v1/sketches/t"
NAMES = st.sampled_from(["a", "ab", "pod", "pod_2", "z"])
AWKWARD = st.lists(st.sampled_from([*'",:{}\\\né', "pod", '","pod":"', ",}"]), min_size=1, max_size=5).map("".join)


def counts_by(api, *by, name="t"):
    groups = api.ask(name, "count", by=by)["groups"]
    return {tuple(group["labels"].items()): group["count"] for group in groups}


@given(st.lists(st.dictionaries(NAMES, AWKWARD)), st.lists(NAMES, unique=True), st.booleans())
def test_labels_go_by_name_whatever_their_values_hold(label_sets, names, keep):
    policy = LabelPolicy(keep=tuple(names)) if keep or not names else LabelPolicy(drop=tuple(names))
    pairs = [sorted(labels.items()) for labels in label_sets]
    left = [[pair for pair in own if (pair[0] in names) == (policy.keep is not None)] for own in pairs]
    assert policy.apply(list(map(encode_labels, pairs))) == list(map(encode_labels, left))


@pytest.mark.parametrize("labels", [{"drop": ["pod"]}, {"keep": ["route"]}])
def test_every_input_loses_the_labels_that_go(api, labels):
    api.create("t", labels=labels)
    api.create("c", algorithm="exact", labels=labels)
    ok(api.push("t", [1], labels={"pod": "a", "route": "/x"}))
    ok(api.post(f"{SKETCH}/values?label=pod=b&label=route=/x", content="2", headers={"Content-Type": "text/plain"}))
    ok(api.ingest(*[{"name": "t", "values": [3], "labels": {"pod": pod, "route": "/x"}} for pod in "cd"]))
    ok(api.post("/v1/statsd", content="t:4|ms|#pod:e,route:/x\nt:5|ms|#pod:f\nc:2|c|#pod:a\nc:3|c|#pod:b"))
    ok(api.add("c", 4, labels={"pod": "c"}))
    assert counts_by(api, "pod", "route") == {(): 1, (("route", "/x"),): 5}
    assert counts_by(api, "pod", name="c") == {(): 9}


def test_a_change_acts_on_later_writes_and_a_retry_across_it_counts_once(api):
    items = [{"name": "t", "values": [1], "labels": {"pod": pod, "route": "/x"}} for pod in "ab"]
    ok(api.ingest(*items, key="before"))
    assert ok(api.patch(SKETCH, json={"labels": {"drop": ["pod"]}}))["labels"]["drop"] == ["pod"]
    assert ok(api.ingest(*items, key="before"))["duplicate"]
    assert not ok(api.ingest(*items, key="after"))["duplicate"]
    changed = ok(api.patch(SKETCH, json={"labels": {"keep": [], "overflow": True}}))
    assert changed["labels"] == {"keep": [], "drop": None, "overflow": True}
    assert ok(api.ingest(*items, key="after"))["duplicate"]
    refused(api.ingest(items[0], items[0], key="after"), 409, "key_conflict")
    assert counts_by(api, "pod") == {(): 2, (("pod", "a"),): 1, (("pod", "b"),): 1}


def test_at_the_cap_new_series_overflow_until_there_is_room(serve):
    api = serve(max_series=2)
    api.create("t", labels={"overflow": True})
    items = [{"name": "t", "values": [1] * n, "labels": {"pod": str(n)}} for n in range(1, 5)]
    assert ok(api.ingest(*items, key="k")) == {"accepted": 10, "duplicate": False}
    assert ok(api.ingest(*items, key="k")) == {"accepted": 10, "duplicate": True}
    ok(api.push("t", [1], labels={"pod": "1"}))
    assert "rejected" not in ok(api.post("/v1/statsd", content="t:1|ms|#pod:5"))
    assert counts_by(api, "pod", "overflow") == {(("overflow", "true"),): 8, (("pod", "1"),): 2, (("pod", "2"),): 2}
    api.delete(f"{SKETCH}?label=overflow=true")
    ok(api.ingest(*items))
    assert api.count("t", label="overflow=true") == 7
    api.delete(f"{SKETCH}?label=pod=1&label=pod=2")
    ok(api.ingest(*items[2:]))
    assert counts_by(api, "pod", "overflow") == {(("overflow", "true"),): 11, (("pod", "3"),): 3}
    ok(api.patch(SKETCH, json={"labels": {"overflow": False}}))
    refused(api.push("t", [1], labels={"pod": "9"}), 422, "series_limit")


@pytest.mark.parametrize("make_store", ["memory"], indirect=True)
def test_a_sketch_overflows_in_a_store_that_others_have_filled(serve):
    api = serve(max_total_series=1)
    ok(api.push("other", [1]))
    api.create("t", labels={"overflow": True})
    ok(api.push("t", [1, 2], labels={"pod": "a"}))
    assert counts_by(api, "overflow") == {(("overflow", "true"),): 2}


@pytest.mark.parametrize(("labels", "series"), [({"drop": ["pod"]}, 5), ({"overflow": True}, 101)])
def test_many_short_lived_pods_keep_the_count_and_the_bounds(serve, rng, labels, series):
    api = serve(max_series=100)
    api.create("t", labels=labels)
    # Later pods are slower, so an answer that left them out would be far off.
    values = rng.lognormal(size=(20_000, 2)) + np.arange(20_000)[:, None] / 1000
    for start in range(0, len(values), 5000):
        pods = range(start, start + 5000)
        items = [{"labels": {"pod": str(pod), "route": str(pod % 5)}, "values": values[pod].tolist()} for pod in pods]
        assert "rejected" not in ok(api.ingest(*[{"name": "t", **item} for item in items]))
    assert_within_bounds(api.ask("t", "quantiles", window="5m"), values.ravel())
    assert api.describe("t")["series"] == series


def test_a_put_that_does_not_speak_of_labels_still_fits_after_they_are_changed(api):
    api.create("t", epsilon=0.01, export={"quantiles": [0.5]})
    ok(api.patch(SKETCH, json={"labels": {"drop": ["a", "b"]}, "export": {"by": ["x", "y"], "series": False}}))
    asked = {"epsilon": 0.01, "export": {"quantiles": [0.5]}}
    assert ok(api.put(SKETCH, json=asked))["labels"]["drop"] == ["a", "b"]
    ok(api.put(SKETCH, json=asked | {"labels": {"drop": ["b", "a"]}, "export": {"quantiles": [0.5], "by": ["y", "x"]}}))
    refused(api.put(SKETCH, json=asked | {"labels": {}}), 409, "config_conflict", "labels")
    refused(api.put(SKETCH, json=asked | {"export": {"quantiles": [0.5], "series": True}}), 409, "config_conflict")
    refused(api.put(SKETCH, json={}), 409, "config_conflict", "epsilon")


@pytest.mark.parametrize("make_store", ["memory"], indirect=True)
def test_bad_settings_are_refused_by_name(api):
    for config, code, word in [
        ({"labels": {"keep": ["a"], "drop": ["b"]}}, "invalid", "both"),
        ({"labels": {"drop": ["a.b"]}}, "invalid", "labels.drop"),
        ({"labels": {"keep": "a"}}, "invalid", "labels.keep"),
        ({"labels": {"overflow": "yes"}}, "invalid", "labels.overflow"),
        ({"export": {"by": ["q"]}}, "invalid", "export.by"),
        ({"algorithm": "remedian", "export": {"by": ["a"]}}, "unsupported", "export.by"),
    ]:
        refused(api.put(SKETCH, content=json.dumps(config)), 422, code, word)


@pytest.mark.parametrize("algorithm", ["kll", "log-histogram"])
def test_a_scrape_has_each_group_as_a_query_answers_it_and_no_series(api, clock, rng, algorithm):
    api.create("t", algorithm=algorithm, export={"by": ["route"], "series": False})
    for _ in range(2):
        clock.advance(600)
        for host in range(3):
            routes = [({"route": f'/"{route}'} if route else {}, 10 + route**3 * 5) for route in range(12)]
            items = [
                {"labels": own | {"host": str(host)}, "values": rng.lognormal(size=n).tolist()} for own, n in routes
            ]
            ok(api.ingest(*[{"name": "t", **item} for item in items]))
    scrape, answer = Scrape(api), api.ask("t", "quantiles", window="5m", by="route")
    assert len(answer["groups"]) == 12
    for group in answer["groups"]:
        labels = {"sketch": "t", **group["labels"]}
        assert scrape("midstream_grouped_epsilon", **labels) == group["guarantee"]["epsilon"]
        for one in group["quantiles"]:
            found = [
                scrape(f"midstream_grouped_values{end}", q=str(one["q"]), **labels) for end in ("", "_lower", "_upper")
            ]
            assert found == [one["value"], one["lower"], one["upper"]]
    assert scrape("midstream_merged_values", sketch="t", q="0.99") == answer["quantiles"][2]["value"]
    assert "host" not in scrape.text
    assert api.get("/metrics/histograms", headers=ACCEPT).content == b""
    ok(api.patch(SKETCH, json={"export": {"series": True}}))
    assert Scrape(api)("midstream_values_count", sketch="t", host="0") == 20
    assert b"host" in api.get("/metrics/histograms", headers=ACCEPT).content


def test_a_counters_groups_and_what_a_sketch_without_series_must_still_say(api):
    api.create("c", algorithm="exact", export={"by": ["route"], "series": False})
    api.create("r", algorithm="remedian", export={"series": False})
    ok(api.post("/v1/statsd", content="c:1|c|#route:a,host:1\nc:2|c|@0.5|#route:a,host:2\nc:7|c|#route:b"))
    ok(api.push("r", range(5000), labels={"host": "1"}))
    scrape = Scrape(api, "/metrics/sketches")
    assert [scrape("midstream_grouped_events", sketch="c", route=route) for route in "ab"] == [5, 7]
    assert (scrape("midstream_sampled", sketch="c"), scrape("midstream_sampled", sketch="r")) == (1, None)
    assert (scrape("midstream_delta", sketch="c"), scrape("midstream_delta", sketch="r")) == (0, 0.01)
    assert scrape("midstream_worst_case_epsilon", sketch="r") == api.ask("r")["guarantee"]["worst_case_epsilon"]
    assert "host" not in scrape.text


def test_the_manuals_command_rescues_a_full_sketch(serve, clock):
    page = (Path(__file__).parents[2] / "docs/labels.md").read_text()
    api = serve(max_series=5)
    ok(api.ingest(*[{"name": "t", "values": [1], "labels": {"pod": pod, "route": "/x"}} for pod in "abcde"]))
    ok(api.patch(SKETCH, content=re.search(r"-X PATCH.*?'(.+?)'", page, re.DOTALL)[1]))
    for seconds in (0, 2000, 2000):
        clock.advance(seconds)
        ok(api.push("t", [1], labels={"pod": "a", "route": "/x"}))
    assert counts_by(api, "pod", "route") == {(): 2, (("route", "/x"),): 1}
