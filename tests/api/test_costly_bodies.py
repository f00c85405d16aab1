"""Bodies that would take far more memory or time to read than to send."""

import gzip
import json
import tracemalloc

import pytest

from midstream.formats import json_size, statsd_line
from midstream.formats.json_size import check_size
from midstream.model.errors import Refusal
from midstream.model.limits import Limits
from tests.support.servers import ok, refused

pytestmark = pytest.mark.parametrize("make_store", ["memory"], indirect=True)

MIB = 1 << 20
VALUES = "/v1/sketches/t/values"
CSV = {"Content-Type": "text/csv"}


def repeated(piece, start=b"", end=b""):
    return start + piece * (8 * MIB // len(piece)) + end


COSTLY = {
    "deep arrays": lambda: (VALUES, {}, repeated(b"[" * 500 + b"]" * 500 + b",", b"[", b"1]"), "arrays"),
    "deep arrays in labels": lambda: (
        VALUES,
        {},
        repeated(b"[[[[[[]]]]]],", b'{"values":[],"labels":[', b"1]}"),
        "arrays",
    ),
    "deep objects": lambda: ("/v1/ingest", {}, repeated(b'{"":{"":{}}},', b'{"items":[', b"{}]}"), "objects"),
    "texts": lambda: ("/v1/median", {}, repeated(b'"aaaa",', b"[", b"1]"), "texts"),
    "values": lambda: (VALUES, {}, repeated(b"1,", b"[", b"1]"), "1,000,000 values"),
    "one StatsD line": lambda: ("/v1/statsd", {}, repeated(b":1", b"t", b"|ms"), "1,000,000 values"),
    "StatsD series": lambda: (
        "/v1/statsd",
        {},
        b"".join(b"t:1|c|#a:%d\n" % n for n in range(500_000)),
        "10,000 series",
    ),
    "blank lines": lambda: (VALUES, CSV, repeated(b"\n", b"1\n"), "lines"),
    "blank lines of a Mac": lambda: (VALUES, CSV, repeated(b"\r", b"1\r"), "lines"),
}


@pytest.mark.parametrize("case", COSTLY)
def test_it_is_refused_before_it_is_built(api, case):
    path, headers, body, words = COSTLY[case]()
    packed = gzip.compress(body, 1)
    tracemalloc.start()
    try:
        response = api.post(path, content=packed, headers=headers | {"Content-Encoding": "gzip"})
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    refused(response, 413, "too_large", words)
    assert peak < 10 * len(body)
    assert ok(api.get("/v1/sketches"))["sketches"] == []


def test_statsd_stops_soon_after_the_limit_on_values(serve, monkeypatch):
    numbers, number = [], statsd_line._number
    monkeypatch.setattr(statsd_line, "_number", lambda text: numbers.append(1) or number(text))
    body = "".join(f"t{n % 5}:{':'.join('1' * 1000)}|ms\n" for n in range(1000))
    refused(serve(max_values=10_000).post("/v1/statsd", content=body), 413, "too_large")
    assert len(numbers) < 100_000


def test_a_statsd_line_with_endless_tags_spoils_no_other(api):
    reply = ok(api.post("/v1/statsd", content=b"t:1|ms\n" + repeated(b"a,", b"t:1|ms|#") + b"\nt:1|ms"))
    assert (reply["accepted"], [(one["index"], one["code"]) for one in reply["rejected"]]) == (2, [(1, "bad_line")])


def test_lines_keep_their_numbers_in_a_long_statsd_body(api):
    lines = ["t:1|ms"] * 60_000
    lines[7], lines[18_724], lines[18_725], lines[59_999] = "", "bad", "t:1|c", "t:-1:x|ms"
    reply = ok(api.post("/v1/statsd", content="\ufeff" + "\n".join(lines) + "\n"))
    assert (reply["accepted"], [one["index"] for one in reply["rejected"]]) == (59_996, [18_724, 18_725, 59_999])


@pytest.mark.parametrize("step", [1 << 18, 4099])
def test_marks_inside_labels_are_not_held_against_a_body(api, monkeypatch, step):
    monkeypatch.setattr(json_size, "_STEP_BYTES", step)
    items = [{"name": "t", "values": [1], "labels": {"a": '[{,\\"\\' * 150, "n": str(n)}} for n in range(2000)]
    assert ok(api.ingest(*items))["accepted"] == 2000
    with pytest.raises(Refusal, match="arrays"):
        check_size(json.dumps([*items, *[[]] * 300_000]).encode(), Limits())


@pytest.mark.parametrize(
    "charset", ["punycode", "idna", "utf-7", "unicode_escape", "raw_unicode_escape", "undefined", "zlib"]
)
def test_an_encoding_that_no_file_has(api, charset):
    response = api.post(VALUES, content="1\n", headers={"Content-Type": f"text/csv; charset={charset}"})
    refused(response, 415, "unsupported_media", charset)


@pytest.mark.parametrize("column", ["", " ", "\u00a0"])
def test_a_column_without_a_name(api, column):
    refused(api.post(VALUES, params={"column": column}, content="ab|\n1 2\n", headers=CSV), 422, "invalid", "empty")


def test_gzip_of_many_members(api):
    body = gzip.compress(b"[") + gzip.compress(b"") * 20_000 + gzip.compress(b"1," * 400_000) + gzip.compress(b"1]")
    assert ok(api.post(VALUES, content=body, headers={"Content-Encoding": "gzip"}))["accepted"] == 400_001
