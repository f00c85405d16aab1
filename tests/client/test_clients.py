import asyncio
import inspect
import subprocess
import sys
from datetime import UTC, datetime, timedelta, timezone

import pytest

from midstream.client import AsyncClient, Bucket, Client, MidstreamError, exchange
from tests.support.redis_servers import LossyProxy
from tests.support.servers import free_port

pytestmark = pytest.mark.parametrize("make_store", ["memory"], indirect=True)


@pytest.fixture(params=[Client, AsyncClient])
def connect(request):
    """Makes a client whose methods can be called alike, whichever kind it is."""
    with asyncio.Runner() as runner:

        class Either:
            def __init__(self, *arguments, **options):
                self.client = request.param(*arguments, **options)

            def __getattr__(self, name):
                def call(*arguments, **options):
                    result = getattr(self.client, name)(*arguments, **options)
                    return runner.run(result) if inspect.iscoroutine(result) else result

                return call

        yield Either


def test_typed_answers(api, connect):
    client = connect(api.url)
    assert client.create("t.ms", epsilon=0.01)["epsilon"] == 0.01
    assert client.observe("t.ms", range(1, 101), {"host": "a&b=c"}) == 100
    assert client.observe("t.ms", (value for value in [500.5]), {"host": "z"}) == 1
    assert client.increment("c", 5) == 1
    answer = client.median("t.ms", window="5m", by="host", delta=0.001)
    assert (answer.median, answer.count, answer.guarantee.delta) == (51, 101, 0.001)
    assert answer.window.end == datetime(2026, 12, 20, 10, tzinfo=UTC)
    assert [(group.labels, group.median) for group in answer.groups] == [
        ({"host": "a&b=c"}, 50),
        ({"host": "z"}, 500.5),
    ]
    assert [one.value for one in client.quantiles("t.ms", [0.9, 0], labels={"host": "a&b=c"}).quantiles] == [90, 1]
    assert client.rank("t.ms", 100, labels={"host": ["z", "other"]}).rank == 0
    assert (client.count("c").count, client.count("c").window) == (5, None)
    assert client.history("t.ms", window="1m").points[-1].quantiles[0].value == 51
    assert client.history("c").points[-1].upper == 5
    histogram = client.histogram("t.ms", schema=0, window="5m", by="host")
    assert (histogram.count, histogram.schema, client.histogram("t.ms").schema) == (101, 0, 5)
    assert histogram.groups[1].buckets == (Bucket(lower=256, upper=512, count=1),)
    client.delete("t.ms", labels={"host": "z"})
    assert client.describe("t.ms")["series"] == 1


def test_writes_and_questions_name_their_times(api, connect, clock):
    client, ten = connect(api.url), datetime(2026, 12, 20, 10, tzinfo=UTC)
    for name, kind in {"t": "quantile", "c": "counter"}.items():
        client.create(name, kind=kind)
    clock.advance(1200)
    in_india = (ten + timedelta(minutes=1)).astimezone(timezone(timedelta(hours=5.5)))
    for value, moment in enumerate([in_india, "2026-12-20T11:06:00+01:00", int(ten.timestamp()) + 660], 1):
        written = client.observe("t", [value], time=moment), client.increment("c", value, time=moment)
        assert [(count, count.late) for count in written] == [(1, 0), (1, 0)]
        assert client.median("t", start=ten, end=ten.timestamp() + 300 * value).count == value
        assert client.quantiles("t", [0], start=moment).quantiles[0].value == value
    assert client.observe("t", [7, 8], time=ten - timedelta(days=1)).late == 2
    points = client.history("c", step="10m", start=ten, end="2026-12-20T10:20:00Z").points
    assert [(point.start, point.count) for point in points] == [(ten, 3), (ten + timedelta(minutes=10), 3)]
    for argument in ("start", "end"):
        with pytest.raises(ValueError, match=f"{argument} has no time zone"):
            client.rank("t", 1, **{argument: datetime(2026, 12, 20)})
    with pytest.raises(ValueError, match="time has no time zone"):
        client.observe("t", [1], time=datetime(2026, 12, 20))
    for moment in (True, ten.date()):
        with pytest.raises(TypeError, match="RFC 3339"):
            client.increment("c", time=moment)


def test_a_change_and_the_refusals(api, connect):
    client = connect(api.url)
    client.create("t", export={"by": ["route"], "series": False})
    assert client.change("t", labels={"drop": ["pod"]})["labels"]["drop"] == ["pod"]
    for pod in "ab":
        client.observe("t", [1], {"pod": pod})
    assert (client.describe("t")["series"], client.refusals()) == (1, ())
    with pytest.raises(MidstreamError):
        client.increment("t")
    [refusal] = client.refusals()
    assert (refusal.sketch, refusal.code, refusal.source, refusal.count) == ("t", "wrong_kind", "http", 1)
    assert refusal.last.utcoffset() == timedelta(0)


def test_errors(api, connect):
    client = connect(api.url)
    with pytest.raises(MidstreamError, match="no sketch") as caught:
        client.median("none")
    assert (caught.value.status, caught.value.code) == (404, "unknown_sketch")
    with pytest.raises(TypeError, match="windw"):
        client.median("t", windw="5m")
    for labels in ({}, {"host": []}):
        with pytest.raises(ValueError, match="label"):
            client.delete("t", labels=labels)
    with pytest.raises(MidstreamError, match="cannot reach") as caught:
        connect(f"http://me:hunter2@127.0.0.1:{free_port()}", retry_for=0).count("t")
    assert (caught.value.status, caught.value.code, "hunter2" in str(caught.value)) == (None, "unreachable", False)


def test_a_write_whose_reply_is_lost_is_sent_again_under_its_key(api, connect):
    with LossyProxy(api.base_url.port) as proxy:
        proxy.lose = lambda: proxy.lost < 2
        assert connect(proxy.url.replace("redis", "http"), retry_for=30).observe("t", [1, 2]) == 2
    assert (proxy.lost, api.count("t")) == (2, 2)


def test_each_request_takes_the_token_that_it_needs(serve, connect, monkeypatch):
    api = serve(tokens={"read": "r", "write": "w", "admin": "a"})
    for variable, value in {"URL": api.url, "READ_TOKEN": "r", "WRITE_TOKEN": "w"}.items():
        monkeypatch.setenv(f"MIDSTREAM_{variable}", value)
    client = connect()
    client.observe("t", [1])
    assert client.median("t").median == 1
    with pytest.raises(MidstreamError, match="admin"):
        client.delete("t")
    connect(token="a").delete("t")


def test_retries_end_before_the_key_does_by_either_clock(make_store, monkeypatch):
    for clock in ("monotonic", "time"):
        retries, later = exchange.Retries(10**6), getattr(exchange.time, clock)() + 545
        assert retries.pause_after(MidstreamError("store_unavailable", "", 503)) > 0
        with monkeypatch.context() as patch:
            patch.setattr(exchange.time, clock, lambda later=later: later)
            with pytest.raises(MidstreamError):
                retries.pause_after(MidstreamError("store_unavailable", "", 503))


def test_the_client_imports_no_server_library(make_store):
    code = "import sys, midstream.client; print({'numpy', 'redis', 'fastapi', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
