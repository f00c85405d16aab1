"""Scrapes that wait together, leave early, or ask for gzip."""

import asyncio
import http.client
import socket
import threading
import zlib
from contextlib import ExitStack

import pytest

from midstream.exposition import distributions
from midstream.exposition.page import Page
from midstream.exposition.sharing import SharedRendering
from midstream.exposition.sketches import SketchText
from midstream.service import exporting, steps
from midstream.stores.redis.link import unavailable
from tests.support.histograms import MEDIA, decode
from tests.support.scrapes import Scrape
from tests.support.servers import eventually, ok

ROUTES = ["/metrics", "/metrics/sketches", "/metrics/service"]
SERIES = 20


class Scrapers:
    """Scrapes on sockets of their own, of a server whose renderings stop after each series until it is let go."""

    def __init__(self, api, monkeypatch, stack):
        self.api, self.stack = api, stack
        self.go = threading.Event()
        stack.callback(self.go.set)
        self.waiting = self.compressions = 0
        # How many steps each rendering has taken.
        self.renderings = []
        page, write, compress = SharedRendering.page, SketchText.write, Page.compress
        count = distributions._count

        async def counted_page(shared, asked, gzip):
            self.waiting += 1
            try:
                return await page(shared, asked, gzip)
            finally:
                self.waiting -= 1

        def held(work):
            index = len(self.renderings)
            self.renderings.append(0)
            for _ in work:
                self.renderings[index] += 1
                assert self.go.wait(60)
                yield

        def counted_compress(page):
            self.compressions += 1
            return compress(page)

        monkeypatch.setattr(SharedRendering, "page", counted_page)
        monkeypatch.setattr(SketchText, "write", lambda *arguments: held(write(*arguments)))
        monkeypatch.setattr(distributions, "_count", lambda *arguments: held(count(*arguments)))
        monkeypatch.setattr(distributions, "_STEP_WORK", 1)
        monkeypatch.setattr(Page, "compress", counted_compress)
        monkeypatch.setattr(exporting, "_MOST_SERIES", 1)
        monkeypatch.setattr(steps, "_TURN_SECONDS", 0)

    def arrive(self, path="/metrics/sketches", encoding="identity", times=1):
        before = self.waiting
        connection = self.stack.enter_context(socket.create_connection(("127.0.0.1", self.api.base_url.port), 30))
        head = f"GET {path} HTTP/1.1\r\nHost: localhost\r\nAccept: {MEDIA}\r\nAccept-Encoding: {encoding}\r\n\r\n"
        connection.sendall(head.encode() * times)
        eventually(lambda: self.waiting > before and self.renderings and self.renderings[0])
        return connection

    def leave(self, connection):
        before = self.waiting
        connection.close()
        eventually(lambda: self.waiting < before)


def gunzip(data):
    """As strict as a client that reads one gzip stream only."""
    stream = zlib.decompressobj(wbits=31)
    plain = stream.decompress(data)
    assert (stream.eof, stream.unused_data) == (True, b"")
    return plain


def reply(connection, status=200, read=bytes.decode):
    with http.client.HTTPResponse(connection) as response:
        response.begin()
        assert response.status == status
        body = response.read()
        return read(gunzip(body) if response.headers["Content-Encoding"] else body)


@pytest.fixture
def scrapers(api, monkeypatch):
    ok(api.ingest(*[{"name": "c", "labels": {"host": str(host)}, "by": 1} for host in range(SERIES)]))
    with ExitStack() as stack:
        yield Scrapers(api, monkeypatch, stack)


def test_scrapes_that_wait_together_share_a_rendering_that_began_after_they_came(api, scrapers):
    first = scrapers.arrive()
    ok(api.add("c", 41, labels={"host": "7"}))
    later = [scrapers.arrive(path, encoding) for path in ROUTES[:2] for encoding in ("identity", "gzip", "gzip")]
    # More scrapes wait than there are threads, and a query still gets one.
    assert api.count("c") == SERIES + 41
    scrapers.go.set()
    line = 'midstream_events_total{host="7",sketch="c"} '
    assert f"{line}1.0\n" in reply(first)
    texts = list(map(reply, later))
    assert all(f"{line}42.0\n" in text and text.startswith(texts[-1]) for text in texts)
    assert [text.count("\nmidstream_series ") for text in texts] == [1, 1, 1, 0, 0, 0]
    assert (scrapers.renderings, scrapers.compressions) == ([SERIES, SERIES], 1)


@pytest.mark.parametrize(("path", "times"), [("/metrics", 1), ("/metrics/sketches", 1), ("/metrics/sketches", 2)])
def test_a_rendering_stops_when_nobody_waits_for_it(api, scrapers, path, times):
    scrapers.leave(scrapers.arrive(path, times=times))
    scrapers.go.set()
    assert Scrape(api)("midstream_http_requests_total", route=path, method="GET", status="499") == 1
    assert scrapers.renderings == [1, SERIES]


def test_histograms_are_shared_by_those_who_ask_for_the_same_and_stop_for_those_who_leave(api, scrapers):
    ok(api.ingest(*[{"name": name, "labels": {"host": host}, "values": [1]} for name in "tu" for host in "abc"]))
    scrapers.leave(scrapers.arrive("/metrics/histograms"))
    asked = [("", "gzip"), ("?schema=5", "identity"), ("?schema=2", "gzip"), ("?prefix=u", "identity")]
    later = [scrapers.arrive(f"/metrics/histograms{query}", encoding) for query, encoding in asked]
    scrapers.go.set()
    found = [[one.schema for one in reply(connection, read=decode).values()] for connection in later]
    assert found == [[5] * 6, [5] * 6, [2] * 6, [5] * 3]
    assert scrapers.renderings == [1, 6, 6, 3]


def test_scrapes_that_come_and_go_take_one_thread_between_them(api, scrapers):
    for _ in range(6):
        scrapers.leave(scrapers.arrive())
        assert api.count("c") == SERIES
    last = scrapers.arrive()
    scrapers.go.set()
    assert "midstream_events_total" in reply(last)
    assert scrapers.renderings == [1, SERIES]


def test_a_rendering_goes_on_for_the_scrape_that_stays(api, scrapers, monkeypatch):
    first = scrapers.arrive()
    leaving, staying = scrapers.arrive(encoding="gzip"), scrapers.arrive()
    reading, released, read = threading.Event(), asyncio.Event(), api.store.read

    async def held_read(*arguments):
        reading.set()
        await released.wait()
        return await read(*arguments)

    async def release():
        released.set()

    monkeypatch.setattr(api.store, "read", held_read)
    scrapers.go.set()
    expected = reply(first)
    assert reading.wait(30)
    scrapers.leave(leaving)
    api.call(release())
    assert sorted(reply(staying).splitlines()) == sorted(expected.splitlines())
    assert (scrapers.renderings, scrapers.compressions) == ([SERIES, SERIES], 0)


def test_a_failed_rendering_fails_all_who_share_it_and_no_others(api, scrapers, monkeypatch):
    async def away():
        raise unavailable("It is away")

    first, sketches, both = scrapers.arrive(), scrapers.arrive(), scrapers.arrive("/metrics", "gzip")
    with monkeypatch.context() as patch:
        patch.setattr(api.store, "names", away)
        scrapers.go.set()
        reply(first)
        assert "store_unavailable" in reply(sketches, 503)
        assert reply(both).startswith("# HELP midstream_http_requests_total")
    assert Scrape(api)("midstream_events_total", host="0", sketch="c") == 1


@pytest.mark.parametrize("make_store", ["memory"], indirect=True)
@pytest.mark.parametrize("path", ROUTES)
def test_gzip_is_for_those_who_ask(api, path):
    ok(api.push("t", [1]))
    del api.headers["Accept-Encoding"]
    asking = [["gzip"], ["br, GZip ; Q=0.5"], ["*"], ["x-gzip"], ["br", "gzip"], ["gzip;q=0.001, *;q=0"]]
    others = [[], [""], ["br"], ["gzip;q=0"], ["gzip; q=0.000, *"], ["*;q=0"], ["gzip;q=x"], ["identity, gzip;q=0.5"]]
    for values in asking + others:
        with api.stream("GET", path, headers=[("Accept-Encoding", value) for value in values]) as response:
            body = b"".join(response.iter_raw())
        assert response.headers["Vary"] == "Accept-Encoding"
        assert response.headers.get("Content-Encoding") == ("gzip" if values in asking else None), values
        plain = gunzip(body) if values in asking else body
        assert (b"\nmidstream_values_count{" in plain) == (path != "/metrics/service")
        assert (b"\nmidstream_series " in plain) == (path != "/metrics/sketches")
