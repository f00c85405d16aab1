import gzip
import socket

import datadog
import pytest
import statsd

from tests.support.scrapes import Scrape
from tests.support.servers import eventually, free_port, ok, refused

CSV = {"Content-Type": "text/csv"}


def test_text_and_csv_bodies(serve):
    api = serve(max_values=5)
    path = "/v1/sketches/t/values"
    assert ok(api.post(path, content="1\n2\n", headers={"Content-Type": "text/plain"})) == {
        "accepted": 2,
        "duplicate": False,
    }
    body = gzip.compress("n;Zeit\r\n1;2,5\r\n2;\r\n".encode("utf-16"))
    reply = ok(api.post(f"{path}?column=zeit&label=a=b", content=body, headers=CSV | {"Content-Encoding": "gzip"}))
    assert reply == {"accepted": 1, "duplicate": False, "skipped": 1}
    assert api.ask("t", label="a=b")["median"] == 2.5
    refused(api.post(path, content="1\nx\n", headers=CSV), 422, "invalid", "line 2")
    refused(api.post(path, content="1\n" * 6, headers=CSV), 413, "too_large")
    refused(api.post(f"{path}?column=1", json=[1]), 422, "invalid", "text/csv")
    assert api.count("t") == 3
    headers = {"Content-Type": "text/csv; charset=windows-1251"}
    answer = ok(api.post("/v1/median?column=мс&decimal=,", content="n;мс\n1;1,234\n".encode("cp1251"), headers=headers))
    assert answer["median"] == 1.234


def lines(api, *texts, key=None):
    body = b"\n".join(text if isinstance(text, bytes) else text.encode() for text in texts)
    return ok(api.post("/v1/statsd", content=body, headers={"Idempotency-Key": key} if key else {}))


def test_a_sample_rate_is_a_weight(api):
    assert lines(api, "t:10|ms|@0.1", *["t:100|ms"] * 3) == {"accepted": 4, "duplicate": False}
    assert (api.ask("t")["count"], api.ask("t")["median"]) == (13, 10)


def test_a_rate_that_is_no_whole_weight_is_unbiased_and_a_repeat_is_a_duplicate(api):
    body = ["t:1:2:3:4|d|@0.4", "c:1|c|@0.3", "half:0.5|c"] * 2000
    assert lines(api, *body, key="k") == {"accepted": 12_000, "duplicate": False}
    assert lines(api, *body, key="k") == {"accepted": 12_000, "duplicate": True}
    assert api.count("t") == pytest.approx(8000 / 0.4, abs=200)
    assert api.count("c") == pytest.approx(2000 / 0.3, abs=100)
    assert api.count("half") == pytest.approx(1000, abs=100)


def test_names_and_tags_are_mapped(api):
    tags = "http.method:GET,url:a:b,canary,le:1,__x:2,9:n,role:b,role:a,empty:"
    lines(api, f"5xx/api calls:1|h|#{tags}|c:abc|T1656581400\r")
    (sample,) = [one for one in Scrape(api).samples if one.name == "midstream_values_count"]
    assert sample.labels == {
        "sketch": "_5xx_api_calls",
        "http_method": "GET",
        "url": "a:b",
        "canary": "true",
        "tag_le": "1",
        "tag___x": "2",
        "_9": "n",
        "role": "a,b",
    }


def test_bad_lines_are_counted_by_reason_and_spoil_nothing(serve):
    api = serve(max_series=1)
    api.create("plain", algorithm="remedian")
    cases = [
        ("t:1|ms", None),
        ("", None),
        ("nonsense", "bad_line"),
        ("t:nan|ms", "bad_line"),
        ("t:1:x|ms", "bad_line"),
        ("t:1|ms|@0", "bad_line"),
        ("t:1|ms|@2", "bad_line"),
        (b"t:1|ms|#a:\xff", "bad_line"),
        ("c:1e30|c", "bad_line"),
        ("c:-1|c", "negative_count"),
        ("g:1|g", "unsupported_type"),
        ("s:user|s", "unsupported_type"),
        ("_e{1,1}:a|b", "unsupported_type"),
        ("t:1|c", "wrong_kind"),
        ("t:1|ms|#host:b", "series_limit"),
        ("x" * 201 + ":1|ms", "invalid"),
        ("plain:1|ms|@0.5", "unsupported"),
        ("plain:1|ms", None),
        ("c:9007199254740993|c", None),
        ("t:3|ms", None),
    ]
    api.create("c", algorithm="exact")
    reply = lines(api, *(text for text, _ in cases))
    assert [(one["index"], one["code"]) for one in reply["rejected"]] == [
        (n, code) for n, (_, code) in enumerate(cases) if code
    ]
    assert reply["rejected"][0]["detail"].startswith("line 3: ")
    assert (reply["accepted"], api.count("t"), api.count("plain"), api.count("c")) == (4, 2, 1, 2**53 + 1)
    scrape = Scrape(api)
    for code in {code for _, code in cases} - {None}:
        assert scrape("midstream_refusals_total", reason=code) == sum(own == code for _, own in cases)


def test_datagrams_that_come_together_are_each_judged_by_their_own_size(serve):
    api = serve(statsd_port=(port := free_port()), max_values=100)
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        for lines in [40] * 10 + [102] + [40] * 10:
            sender.sendto(b"t:1|ms\n" * lines, ("127.0.0.1", port))
    eventually(lambda: Scrape(api)("midstream_accepted_values_total") == 800, 10)
    assert (api.count("t"), Scrape(api)("midstream_refusals_total", reason="too_large")) == (800, 102)


def test_the_statsd_and_datadog_clients_over_udp(serve):
    api = serve(statsd_port=(port := free_port()))
    plain = statsd.StatsClient("127.0.0.1", port, prefix="shop")
    with plain.pipeline() as pipeline:
        for value in range(1, 102):
            pipeline.timing("pay", value)
    plain.incr("orders", 7)
    plain.gauge("queue", 3)
    plain.close()
    dog = datadog.DogStatsd("127.0.0.1", port, disable_telemetry=True, origin_detection_enabled=False)
    dog.histogram("db.query", 2.5, tags=["http.method:GET"])
    dog.distribution("db.query", 3.5, tags=["http.method:PUT"])
    dog.timing("db.query", 4.5)
    dog.increment("shop.orders", 3)
    dog.close_socket()
    with socket.socket(type=socket.SOCK_DGRAM) as raw:
        raw.sendto(b"\xff\x00 garbage", ("127.0.0.1", port))
    eventually(lambda: Scrape(api)("midstream_refusals_total", reason="bad_line"))
    assert (api.ask("shop.pay")["median"], api.count("shop.pay"), api.count("shop.orders")) == (51, 101, 10)
    assert (api.count("db.query"), api.ask("db.query", label="http_method=PUT")["median"]) == (3, 3.5)
    assert Scrape(api)("midstream_refusals_total", reason="unsupported_type") == 1
