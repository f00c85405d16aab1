import gzip
import socket
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from midstream.model.limits import Limits
from midstream.server.settings import Settings
from midstream.stores.memory import MemoryStore
from tests.support.scrapes import Scrape
from tests.support.servers import eventually, in_thread, ok, refused
from tests.support.truth import assert_within_bounds

VALUES = "/v1/sketches/t/values"
BINARY = {"Content-Type": "application/octet-stream"}
GZIP = {"Content-Encoding": "gzip"}


def test_every_form_of_body(api):
    binary = np.array([1.0, 2.0], "<f8").tobytes()
    for body, headers in [
        (b"[1, 2]", {}),
        (b'{"values": [1, 2]}', {"Content-Type": "application/x-www-form-urlencoded"}),
        (b'\xef\xbb\xbf{"values": [1, 2], "labels": {"a": "b"}}', {"Content-Type": "Application/JSON; charset=utf-8"}),
        (binary, BINARY),
        (gzip.compress(binary), BINARY | GZIP),
        (gzip.compress(b"[1,") + gzip.compress(b"2]"), GZIP),
    ]:
        reply = ok(api.post(f"{VALUES}?label=a=b", content=body, headers=headers))
        assert reply == {"accepted": 2, "duplicate": False}
    assert api.count("t", label="a=b") == 12
    ok(api.put("/v1/sketches/u", content=gzip.compress(b"{}"), headers=GZIP), 201)


def test_bad_bodies(api):
    many = b"1," * 200 + b"1"
    for body, headers, status, word in [
        (b"", {}, 400, "empty"),
        (b"[1,", {}, 400, "column 4"),
        (b"[" * 100_000, {}, 400, "nested"),
        (b"[" + b"1" * 5000 + b"]", {}, 400, "digits"),
        (b"1234567", BINARY, 400, "8"),
        (b"[1]", GZIP, 400, "gzip"),
        (gzip.compress(b"[1]")[:-3], GZIP, 400, "ends early"),
        (b"[1]", {"Content-Encoding": "br"}, 415, "gzip"),
        (b"[1]", {"Content-Type": "image/png"}, 415, "image/png"),
        (b"[1]", {"Idempotency-Key": ""}, 422, "Idempotency-Key"),
        (b"7", {}, 422, "array"),
        (b'{"value": [1]}', {}, 422, "'value'"),
        (b'{"values": [1], "values": [%s]}' % many, {}, 422, "twice"),
        (b'{"values": [%s], "labels": {"a": "1", "a": "2"}}' % many, {}, 422, "twice"),
        (b'{"values": [%s], "labels": {"a": 1}}' % many, {}, 422, "'a'"),
        (b'{"values": [1], "labels": {"le": "1"}}', {}, 422, "reserved"),
        (b'{"values": [1], "labels": {"__a": "1"}}', {}, 422, "reserved"),
        (b'{"values": [1], "labels": {"a.b": "1"}}', {}, 422, "'a.b'"),
        (b'{"values": [1], "labels": []}', {}, 422, "labels"),
        (b'{"values": [1, 2], "weights": [1]}', {}, 422, "weights"),
        (b'{"values": [1, 2], "weights": [1, 1.5]}', {}, 422, "weights[1]"),
        (b'{"values": [1], "weights": [1000001]}', {}, 422, "weights[0]"),
        (b'{"values": [1], "weights": [true]}', {}, 422, "weights[0]"),
    ]:
        assert word in ok(api.post(VALUES, content=body, headers=headers), status)["detail"]
    refused(api.post(f"{VALUES}?label=a=1", json={"values": [1], "labels": {"a": "2"}}), 422, "invalid", "URL")
    refused(api.post(f"{VALUES}?label=a=1&label=a=2", json=[1]), 422, "invalid", "two values")
    refused(api.get("/v1/sketches/t"), 404, "unknown_sketch")


def test_no_values_make_no_series(api):
    assert ok(api.push("t", []))["accepted"] == 0
    assert api.describe("t")["series"] == 0


def test_weights_count_that_many_times(api, rng):
    values, weights = rng.normal(size=5000), rng.integers(1, 200, 5000)
    assert ok(api.push("t", values, weights=weights.tolist()))["accepted"] == 5000
    ok(api.push("t", [0.5]))
    assert_within_bounds(api.ask("t", "quantiles"), np.append(np.repeat(values, weights), 0.5))
    assert Scrape(api)("midstream_values_sum", sketch="t") == pytest.approx(values @ weights + 0.5)


def test_increments(api):
    assert ok(api.post("/v1/sketches/c/increments")) == {"accepted": 1, "duplicate": False}
    for by in (0, 500, 2.0):
        assert ok(api.add("c", by))["accepted"] == 1
    for by in (-1, 1.5, "3", True, None, 2**63):
        refused(api.add("c", by), 422, "invalid", "by")
    assert api.count("c") == 503
    ok(api.add("c", 10**12))
    answer = api.ask("c", "count")
    epsilon = answer["guarantee"]["epsilon"]
    assert 0 < epsilon <= 0.01
    assert answer["lower"] == answer["count"] / (1 + epsilon) <= 10**12 + 503 <= answer["upper"]


def test_ingest_is_checked_whole(api):
    good = [{"name": "t", "values": [1, 2], "labels": {"a": "b"}}, {"name": "c", "by": 7}, {"name": "t", "values": [3]}]
    assert ok(api.ingest(*good)) == {"accepted": 4, "duplicate": False}
    fresh = {"name": "new", "values": [1]}
    refused(api.ingest(*good, fresh, {"name": "c", "values": [1]}), 409, "wrong_kind", "items[4]")
    refused(api.ingest(fresh, {"name": "new", "by": 1}), 409, "wrong_kind", "items[1]")
    for bad in ({"name": "t"}, {"name": "t", "values": [1], "by": 1}, {"name": 5, "by": 1}, {"by": 1}, 3):
        refused(api.ingest(*good, bad), 422, "invalid", "items[3]")
    assert (api.count("t"), api.count("c")) == (3, 7)
    refused(api.get("/v1/sketches/new"), 404, "unknown_sketch")


def test_a_rejected_item_spoils_no_other_and_a_repeat_says_the_same(serve):
    api = serve(max_series=1, max_sketches=2)
    api.create("t")
    api.create("c", kind="counter")
    items = [{"name": "t", "values": [1, 2], "labels": {"host": host}} for host in "aba"]
    items += [{"name": "third", "by": 1}, {"name": "c", "by": 5}]
    first = ok(api.ingest(*items, key="k"))
    assert [(one["index"], one["code"]) for one in first["rejected"]] == [(1, "series_limit"), (3, "sketch_limit")]
    assert first["accepted"] == 5
    assert ok(api.ingest(*items, key="k")) == first | {"duplicate": True}
    assert (api.count("t"), api.count("c")) == (4, 5)


def test_a_key_is_remembered_for_ten_minutes(api, clock):
    ok(api.push("t", [1, 2], key="k", labels={"a": "1", "b": "2"}))
    clock.advance(599)
    api.maintain()
    assert ok(api.push("t", [1, 2], key="k", labels={"b": "2", "a": "1"})) == {"accepted": 2, "duplicate": True}
    refused(api.push("t", [1, 3], key="k", labels={"a": "1", "b": "2"}), 409, "key_conflict")
    refused(api.push("t", [1, 2], key="k"), 409, "key_conflict")
    refused(api.push("t", [1, 2], key="k", labels={"a": "1", "b": "2"}, weights=[1, 2]), 409, "key_conflict")
    assert ok(api.push("other", [1], key="k"))["duplicate"] is False
    assert api.count("t") == 2
    clock.advance(2)
    assert ok(api.push("t", [9], key="k"))["duplicate"] is False
    api.maintain()
    assert ok(api.push("t", [9], key="k"))["duplicate"] is True


def test_a_conflicting_key_stops_the_whole_ingest(api):
    ok(api.push("t", [1], key="k"))
    refused(api.ingest({"name": "u", "values": [1]}, {"name": "t", "values": [2]}, key="k"), 409, "key_conflict")
    refused(api.get("/v1/sketches/u"), 404, "unknown_sketch")


def test_a_refused_write_does_not_use_up_its_key(serve):
    api = serve(max_series=1)
    ok(api.push("t", [1], labels={"host": "a"}))
    refused(api.push("t", [2], key="k"), 422, "series_limit")
    api.delete("/v1/sketches/t?label=host=a")
    assert ok(api.push("t", [2], key="k"))["duplicate"] is False


def test_a_live_key_is_never_forgotten_to_make_room(serve, clock):
    api = serve(max_keys=2)
    for key in "ab":
        ok(api.push("t", [1], key=key))
    response = api.push("t", [1], key="c")
    refused(response, 503, "key_limit")
    assert response.headers["Retry-After"]
    assert ok(api.push("t", [1], key="a"))["duplicate"] is True
    items = [{"name": "u", "values": [1]}, {"name": "t", "values": [1]}]
    clock.advance(300)
    refused(api.ingest(*items, key="c"), 503, "key_limit")
    clock.advance(301)
    assert ok(api.ingest(*items, key="c")) == {"accepted": 2, "duplicate": False}
    assert (api.count("t"), api.count("u")) == (3, 1)


def test_concurrent_repeats_count_once(api):
    with ThreadPoolExecutor(8) as pool:
        replies = list(pool.map(lambda n: ok(api.push("t", [n // 8] * 10, key=f"k{n // 8}")), range(160)))
    assert sum(not reply["duplicate"] for reply in replies) == 20
    assert api.count("t") == 200


def test_limits_on_a_request(serve):
    api = serve(max_values=3, max_items=2, max_labels=2, max_label_bytes=4, max_body_bytes=1000)
    ok(api.push("t", [1, 2, 3], labels={"a": "éé", "b": "2", "c": ""}))
    refused(api.push("t", [1, 2, 3, 4]), 413, "too_large", "3 values")
    refused(api.post(VALUES, content=bytes(32), headers=BINARY), 413, "too_large")
    refused(api.ingest(*[{"name": "t", "values": [1, 2]}] * 2), 413, "too_large", "3 values")
    refused(api.ingest(*[{"name": "t", "values": [1]}] * 3), 413, "too_large", "items")
    refused(api.push("t", [1], labels=dict.fromkeys("abc", "1")), 422, "invalid", "labels")
    refused(api.push("t", [1], labels={"a": "ééé"}), 422, "invalid", "6 bytes")
    ok(api.post(VALUES, content=b"[1]".ljust(1000)))
    refused(api.post(VALUES, content=b"[1]".ljust(1001)), 413, "too_large")
    refused(api.post(VALUES, content=gzip.compress(b"[1]".ljust(1001)), headers=GZIP), 413, "too_large")
    assert api.count("t") == 4


def start_request(api, headers, body):
    connection = socket.create_connection(("127.0.0.1", api.base_url.port), timeout=30)
    connection.sendall(b"POST %s HTTP/1.1\r\nHost: localhost\r\n%s\r\n\r\n%s" % (VALUES.encode(), headers, body))
    return connection


def test_an_oversized_body_is_refused_before_it_ends(serve):
    api = serve(max_body_bytes=100_000)
    packer = zlib.compressobj(wbits=31)
    bomb = packer.compress(bytes(50_000_000)) + packer.flush(zlib.Z_SYNC_FLUSH)
    for headers, body in [
        (b"Content-Length: 100001", b""),
        (b"Transfer-Encoding: chunked", b"%x\r\n%s\r\n" % (100_001, bytes(100_001))),
        (b"Content-Encoding: gzip\r\nContent-Length: 99999", bomb),
    ]:
        with start_request(api, headers, body) as connection:
            assert connection.recv(12) == b"HTTP/1.1 413"


def test_a_body_that_is_cut_off_stores_nothing(api):
    ok(api.push("t", [1]))
    start_request(api, b"Content-Type: application/octet-stream\r\nContent-Length: 80", bytes(40)).close()
    eventually(lambda: Scrape(api)("midstream_refusals_total", reason="unreadable"))
    assert api.count("t") == 1


def test_the_caps_of_the_memory_store(clock):
    limits = Limits(max_memory_bytes=30_000, max_total_series=2)
    with in_thread(Settings(port=0, limits=limits), MemoryStore(limits, clock)) as api:
        ok(api.push("a", range(1000), key="k"))
        ok(api.push("b", range(1000)))
        refused(api.push("c", [1]), 422, "series_limit")
        refused(api.push("a", range(1000), key="l"), 507, "memory_limit")
        assert api.count("a") == 1000
        api.delete("/v1/sketches/b")
        assert ok(api.push("a", range(1000), key="l"))["duplicate"] is False
        clock.advance(4000)
        api.maintain()
        for name in "ac":
            api.delete(f"/v1/sketches/{name}")
        assert (api.store._usage.memory, api.store._usage.reserved) == (0, 0)


def test_bodies_that_are_costly_to_build_are_refused_unbuilt(serve):
    api = serve(max_values=1000, max_items=10)
    refused(api.post(VALUES, content=b"[" + b"[]," * 500_000 + b"1]"), 413, "too_large")
    refused(api.post("/v1/ingest", content=b'{"items":[' + b"{}," * 1000 + b"{}]}"), 413, "too_large", "items")
    refused(api.post(VALUES, json=dict.fromkeys(map(str, range(50_000)), 1)), 422, "invalid", "not a field")
    refused(api.put("/v1/sketches/t", content=b"{}".ljust(2**20 + 1)), 413, "too_large")
    ok(api.push("t", range(1000)))


def test_endless_headers_are_cut_off(api):
    with socket.create_connection(("127.0.0.1", api.base_url.port), timeout=30) as connection:
        connection.sendall(b"POST /v1/ingest HTTP/1.1\r\nX: ")
        with pytest.raises(ConnectionError):
            connection.sendall(b"x" * 30_000_000)
    ok(api.get("/healthz"))


def test_long_json_that_the_quick_parser_doubts(api):
    ok(api.push("t", range(1, 1002), weights=[2.0] * 1001))
    assert (api.ask("t")["median"], api.count("t")) == (501, 2002)
