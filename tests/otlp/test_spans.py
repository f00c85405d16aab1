import pytest

from tests.support.otlp import JSON, NOW, PROTOBUF, attributes, export, send, span, stored, traces
from tests.support.servers import ok

LABELS = ["service_name", "span_name", "span_kind", "status_code"]


def medians(api, by=LABELS):
    return [(group["labels"], group["median"]) for group in api.ask("span_ms", by=by)["groups"]]


@pytest.mark.parametrize(("media", "gzipped"), [(PROTOBUF, False), (JSON, True)])
def test_a_span_is_its_duration_under_four_labels(api, media, gzipped):
    failed = span(0.000001, 'é"\n', kind=3, status={"code": 2}, attributes=attributes({"user": "u1"}))
    stored(api, traces(span(12.5, kind=2), span(0, kind=2), span(31, kind=2), failed), media, gzipped=gzipped)
    assert medians(api, [*LABELS, "user"])[::-1] == [
        (dict(zip(LABELS, ["shop", "pay", "server", "unset"], strict=True)), 12.5),
        (dict(zip(LABELS, ["shop", 'é"\n', "client", "error"], strict=True)), 0.000001),
    ]
    assert api.describe("span_ms")["labels"]["overflow"] is True
    assert "midstream_accepted_values_total 4.0" in api.get("/metrics/service").text


def test_json_may_have_hexadecimal_ids_nulls_named_enums_and_unknown_fields(api):
    odd = span(5, kind="SPAN_KIND_SERVER", traceId="5b8efff798038103d269b633813fc60c", spanId="eee19b7ec3c1b174")
    stored(api, traces(odd | {"status": None, "later": [{}], "endTimeUnixNano": NOW + 1}), JSON)
    assert medians(api, "span_kind") == [({"span_kind": "server"}, 5.000001)]


@pytest.mark.parametrize("slot", [7, 1000, 90_000])
def test_each_span_lands_in_the_slot_of_its_own_end(api, clock, slot):
    api.create("span_ms", window={"slot": f"{slot}ms", "keep": f"{10 * slot}ms"})
    edge = (clock.now // slot - 1) * slot * 10**6
    stored(api, traces(span(1, end=edge - 1), span(2, end=edge), span(3, end=edge - 1), span(4, end=NOW - 10**15)))
    points = api.ask("span_ms", "history", q=1)["points"][-3:]
    assert [(one["count"], one["quantiles"][0]["value"]) for one in points] == [(2, 3), (1, 2), (0, None)]
    assert api.count("span_ms") == 4


def test_spans_that_were_grouped_for_other_slots_are_sent_again(api, monkeypatch):
    stored(api, traces(span(1)))
    old = api.store.recall("span_ms")
    api.delete("/v1/sketches/span_ms")
    api.create("span_ms", window={"slot": "1s", "keep": "1m"})
    recall, stale = api.store.recall, [old]
    monkeypatch.setattr(api.store, "recall", lambda name: stale.pop() if stale else recall(name))
    batch = traces(span(1, end=NOW - 10**9), span(2, end=NOW - 2 * 10**9))
    assert send(api, batch).status_code == 503
    stored(api, batch)
    assert [one["count"] for one in api.ask("span_ms", "history")["points"][-3:]] == [1, 1, 0]


def test_bad_spans_spoil_no_others(api):
    bad = [span(-1), {"name": "open"}, span(1, "n" * 2000), span(1, end=NOW + 2 * 3600 * 10**9), span(1, end=2**64 - 1)]
    for one, words in zip(bad, ["ends before", "no start", "--max-label-bytes", "clock", "clock"], strict=True):
        rejected, why = export(api, traces(one, span(7), one))
        assert rejected == 2
        assert words in why
    assert (api.count("span_ms"), api.ask("span_ms")["median"]) == (5, 7)
    listed = ok(api.get("/v1/refusals"))["refusals"]
    assert [(one["sketch"], one["code"], one["source"], one["count"]) for one in listed] == [
        ("span_ms", "invalid", "otlp", count) for count in (4, 2, 4)
    ]


def test_chosen_attributes_become_labels_and_a_spans_own_wins(serve):
    api = serve(otlp_attributes="http.route, zone,code")
    own = attributes({"http.route": "/pay", "zone": "b", "code": 200.0, "user": "u1"})
    stored(api, traces(span(1, attributes=own), span(2), zone="a", pod="p"))
    assert medians(api, ["http_route", "zone", "code", "user", "pod"]) == [
        ({"code": "200", "http_route": "/pay", "zone": "b"}, 1),
        ({"zone": "a"}, 2),
    ]


def test_at_the_cap_on_series_spans_overflow(serve):
    api = serve(max_series=2)
    stored(api, traces(*[span(n, f"GET /user/{n}") for n in range(5)]))
    assert (api.count("span_ms"), api.count("span_ms", label="overflow=true")) == (5, 3)


def test_without_overflow_each_span_that_is_turned_away_is_counted(serve):
    api = serve(max_series=1)
    api.create("span_ms")
    rejected, why = export(api, traces(span(1, "a"), span(2, "b"), span(3, "b")))
    assert (rejected, api.count("span_ms")) == (2, 1)
    assert "--max-series" in why


def test_a_chosen_attribute_changes_none_of_the_four_labels(serve):
    api = serve(otlp_attributes="service.name,span.name,span_kind,status.code")
    own = attributes({"service.name": "db", "span.name": "other", "span_kind": "job"})
    stored(api, traces(span(1, kind=2, attributes=own), **{"status.code": 200}))
    names = LABELS + [f"tag_{name}" for name in LABELS]
    values = ["shop", "pay", "server", "unset", "db", "other", "job", "200"]
    assert medians(api, names) == [(dict(zip(names, values, strict=True)), 1)]
