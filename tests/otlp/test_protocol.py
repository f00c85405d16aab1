import json
import socket
from urllib.parse import urlsplit

import pytest
from google.rpc.status_pb2 import Status
from opentelemetry.proto.trace.v1.trace_pb2 import Span

from midstream.exposition.protobuf import delimited
from midstream.formats.otlp import wire
from midstream.model.errors import Refusal
from tests.support.otlp import (
    JSON,
    NOW,
    PROTOBUF,
    counter,
    encoded,
    histogram,
    metrics,
    point,
    post,
    send,
    span,
    stored,
    traces,
)
from tests.support.servers import ok

in_memory = pytest.mark.parametrize("make_store", ["memory"], indirect=True)


def failed(response, status, *words):
    media = PROTOBUF if response.request.headers["content-type"] == PROTOBUF else JSON
    assert (response.status_code, response.headers["content-type"]) == (status, media), response.content
    message = Status(**response.json()).message if media == JSON else Status.FromString(response.content).message
    assert all(word in message for word in words), message
    assert ("retry-after" in response.headers) == (status == 503)


def test_a_resend_counts_once_and_the_next_export_counts(api):
    for gzipped in (False, True, False):
        stored(api, traces(span(1), span(1)), gzipped=gzipped)
        stored(api, metrics(histogram("t", point([1, 2]))), gzipped=gzipped)
    assert (api.count("span_ms"), api.count("t")) == (2, 2)
    stored(api, traces(span(1), span(1, end=NOW + 1)))
    stored(api, metrics(histogram("t", point([1, 2], timeUnixNano=NOW + 1))))
    # These differ only in what is not kept.
    stored(api, metrics(histogram("t", point([1, 2])), pod="another"))
    assert (api.count("span_ms"), api.count("t")) == (4, 6)


def test_a_key_tells_equal_bodies_apart_and_a_fixed_one_does_no_harm(api):
    for key, ms in [("a", 1), ("a", 1), ("b", 1), ("b", 2)]:
        stored(api, traces(span(ms)), **{"Idempotency-Key": key})
    assert api.count("span_ms") == 3


def test_a_request_that_is_partly_stored_is_sent_again_and_counts_once(serve, clock):
    api = serve(max_keys=1)
    stored(api, metrics(histogram("full", point([1]))))
    clock.advance(590)
    both = metrics(histogram("full", point([2])), histogram("free", point([2])))
    failed(send(api, both), 503, "--max-keys")
    clock.advance(20)
    stored(api, both)
    assert (api.count("full"), api.count("free")) == (2, 1)


@in_memory
def test_a_full_store_asks_for_a_retry(serve):
    api = serve(max_memory_bytes=60_000)
    ok(api.push("hog", range(900), labels={"a": "1"}))
    batch = traces(*[span(n + 0.5, f"s{n % 26}") for n in range(520)])
    for n in range(3):
        ok(api.push("hog", range(900), labels={"b": str(n)}))
    failed(send(api, batch), 503, "memory_limit")
    api.delete("/v1/sketches/hog")
    stored(api, batch)
    assert api.count("span_ms") == 520


@in_memory
@pytest.mark.parametrize("media", [PROTOBUF, JSON])
def test_errors_are_statuses_in_the_requests_encoding(serve, media):
    api = serve(tokens={"write": "w", "read": "r"})
    failed(send(api, traces(), media), 401, "token")
    failed(send(api, traces(), media, Authorization="Bearer r"), 403, "write")
    api.headers["Authorization"] = "Bearer w"
    failed(post(api, "traces", b"\xff\xff", media), 400, "unreadable")
    failed(post(api, "traces?label=a=b", b"", media), 400, "label")
    failed(post(api, "metrics", b"", "text/plain"), 415, PROTOBUF)
    failed(api.get("/v1/metrics", headers={"Content-Type": media}), 405, "POST")
    assert post(api, "metrics", b"", media).status_code == 200
    listed = ok(api.get("/v1/refusals", headers={"Authorization": "Bearer r"}))["refusals"]
    assert {one["source"] for one in listed} == {"otlp"}


@in_memory
def test_json_that_does_not_fit_names_its_place(api):
    failed(send(api, traces(span(1, kind=[])), JSON), 400, "resourceSpans.scopeSpans.spans.kind")
    failed(post(api, "metrics", encoded(traces(), JSON), JSON), 400, "check the path")
    failed(send(api, metrics(counter("c", {"asInt": 1.5})), JSON), 400, "asInt")
    too_far = {"count": 1, "positive": {"offset": 2**31, "bucketCounts": [1]}}
    failed(send(api, metrics(histogram("t", too_far)), JSON), 400, "offset", "out of range")


@in_memory
def test_spans_that_are_sent_as_metrics_are_refused_even_if_they_could_be_read_so(api):
    body = encoded(traces(span(1, name="hi", traceId="ffff")), PROTOBUF)
    failed(post(api, "metrics", body, PROTOBUF), 400, "check the path")


def in_a_scope(fields):
    return delimited(1, delimited(2, fields))


@in_memory
@pytest.mark.parametrize("depth", [49, 20_000])
def test_a_deeply_nested_attribute_is_refused(api, depth):
    value = b""
    for _ in range(depth):
        value = delimited(5, delimited(1, value))
    times = Span(start_time_unix_nano=NOW, end_time_unix_nano=NOW).SerializeToString()
    nested = in_a_scope(delimited(2, times + delimited(9, delimited(2, value))))
    failed(post(api, "traces", nested), 400, "nested")
    failed(post(api, "traces", nested + in_a_scope(b"\x12\x00" * 700_000)), 400, "nested")
    text = '{"arrayValue":{"values":[' * depth + "]}}" * depth
    body = json.dumps(traces(span(1, attributes=[{"key": "k", "value": "HERE"}]))).replace('"HERE"', text)
    failed(post(api, "traces", body.encode(), JSON), 400, "nested")


@in_memory
def test_a_gzip_bomb_is_refused(api):
    failed(post(api, "traces", bytes(33 << 20), gzipped=True), 413, "larger than")
    failed(post(api, "traces", b'{"resourceSpans":[' + b"{}," * 10**6 + b"{}]}", JSON, gzipped=True), 413, "fields")


@pytest.mark.parametrize(
    ("signal", "unit", "count"),
    [("traces", b"\x12\x00", 2_000_000), ("metrics", b"\x01", 13_000_000)],
    ids=["empty spans", "bucket counts"],
)
@in_memory
def test_a_body_of_millions_of_objects_is_refused_before_they_are_built(api, signal, unit, count):
    fields = unit * count
    for number in (2, 8, 1, 10, 2) if signal == "metrics" else ():
        fields = delimited(number, fields)
    failed(post(api, signal, in_a_scope(fields), gzipped=True), 413, "more fields")


@in_memory
def test_a_large_honest_body_passes_the_walk(api, monkeypatch):
    monkeypatch.setattr(wire, "_HARMLESS_SIZE", 0)
    stored(api, traces(span(1, kind=2, flags=1)))
    stored(api, metrics(histogram("t", point([-1, 0, 300]))))


@in_memory
def test_the_limits_on_values_and_items_bound_a_request(serve):
    api = serve(max_values=6, max_items=2)
    failed(send(api, traces(*[span(1)] * 7)), 413, "6 values")
    failed(send(api, traces(span(1, "a"), span(1, "b"), span(1, "c"))), 413, "--max-items")
    failed(send(api, metrics(counter("c", *[{"asInt": 1}] * 3))), 413, "--max-items")
    failed(send(api, metrics(histogram("t", point([1, 2])))), 413, "6 values")
    failed(send(api, {"resourceSpans": [{}] * 9}), 413, "resources")
    assert ok(api.get("/v1/sketches"))["sketches"] == []
    stored(api, traces(*[span(1)] * 6))


@in_memory
def test_a_body_that_stalls_asks_for_a_retry(serve):
    address = urlsplit(serve(body_timeout="100ms").url)
    with socket.create_connection((address.hostname, address.port), timeout=30) as sender:
        sender.sendall(b"POST /v1/traces HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n{")
        assert sender.recv(4096).startswith(b"HTTP/1.1 503")


@in_memory
def test_a_store_that_is_away_asks_for_a_retry(api, monkeypatch):
    async def away(*_):
        raise Refusal("store_unavailable", "the store does not answer")

    monkeypatch.setattr(api.store, "write", away)
    failed(send(api, traces(span(1))), 503, "store_unavailable")


@in_memory
def test_a_series_of_spans_is_an_item_in_each_minute(serve):
    batch = traces(*[span(1, name, NOW - minutes * 60 * 10**9) for name in "ab" for minutes in (0, 1)])
    failed(send(serve(max_items=3), batch), 413, "each minute or slot", "--max-items")
