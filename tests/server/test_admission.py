"""Clients that stall, hoard connections or send too much at once."""

import asyncio
import gzip
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import numpy as np
import pytest

from midstream.model.limits import Limits
from midstream.server.settings import Settings
from midstream.service import questions
from midstream.stores.snapshot import SnapshotStore
from tests.support.fleet import fleet_items
from tests.support.scrapes import Scrape
from tests.support.servers import MIDSTREAM, Replica, eventually, in_thread, ok, refused
from tests.support.sockets import connect, get, post, read_all, statuses, talk

pytestmark = pytest.mark.parametrize("make_store", ["memory"], indirect=True)

BINARY = "Content-Type: application/octet-stream"
HASTY = {"head_timeout": "400ms", "body_timeout": "400ms", "reply_timeout": "400ms"}
MIB = 1 << 20


def metric(api, name, **labels):
    return Scrape(api, "/metrics/service")(f"midstream_{name}", **labels)


@pytest.mark.parametrize(
    ("sent", "replies", "reason"),
    [
        (b"", [], "head_timeout"),
        (b"POST /v1/ing", [408], "head_timeout"),
        (get("/healthz") + b"GET /", [200, 408], "head_timeout"),
        (post("[1,2]")[:-1], [408], "body_timeout"),
        (post(gzip.compress(b"[1]"), "Content-Encoding: gzip")[:-1], [408], "body_timeout"),
    ],
    ids=["nothing", "half a head", "half a second head", "half a body", "half a gzip body"],
)
def test_a_stalled_client_is_closed(make_store, tmp_path, sent, replies, reason):
    """In a process, which has another event loop than a server in a thread has."""
    with Replica(tmp_path, "--head-timeout", "400ms", "--body-timeout", "400ms") as server:
        assert statuses(talk(server.port, sent)) == replies
        assert (metric(server.api, "refusals_total", reason=reason), metric(server.api, "inflight_bytes")) == (1, 0)
        assert ok(server.api.get("/v1/sketches"))["sketches"] == []


@pytest.mark.parametrize("start", [b"GET /healthz HTTP/1.1\r\nX: ", post("[", length=10**6)], ids=["head", "body"])
def test_dripping_does_not_keep_a_connection(serve, start):
    with connect(serve(**HASTY).base_url.port, start) as connection:
        connection.settimeout(0.02)

        def drip():
            with suppress(TimeoutError):
                connection.sendall(b" ")
                return connection.recv(12) == b"HTTP/1.1 408"

        eventually(drip)


def test_a_slow_upload_and_slow_work_are_no_stall(serve, monkeypatch):
    api = serve(**HASTY)
    write = api.store.write

    async def slow(*arguments):
        await asyncio.sleep(1)
        return await write(*arguments)

    monkeypatch.setattr(api.store, "write", slow)
    connection = connect(api.base_url.port, post("", BINARY, "Connection: close", length=30 * 8000))
    for _ in range(30):
        connection.sendall(bytes(8000))
        threading.Event().wait(0.04)
    assert statuses(read_all(connection)) == [200]


def flood(connection, request, most_bytes):
    """Send until the server stops reading. Gives how many bytes it took."""
    connection.settimeout(1)
    sent = 0
    with suppress(TimeoutError):
        while sent < most_bytes:
            connection.sendall(request * 1000)
            sent += len(request) * 1000
    return sent


def test_reading_pauses_while_replies_go_unread(api):
    with connect(api.base_url.port, receive_buffer=4096) as connection:
        assert flood(connection, get("/openapi.json"), 40 * MIB) < 20 * MIB
        assert metric(api, "http_requests_total", route="/openapi.json", method="GET", status="200") < 200
        assert metric(api, "inflight_bytes") < MIB
    eventually(lambda: metric(api, "connections") == 1)
    assert metric(api, "inflight_bytes") == 0


def test_an_unread_reply_is_given_up(serve):
    api = serve(**HASTY)
    with connect(api.base_url.port, get("/openapi.json") * 500, receive_buffer=4096):
        eventually(lambda: metric(api, "refusals_total", reason="reply_timeout"))
        eventually(lambda: metric(api, "inflight_bytes") == 0)


@pytest.mark.parametrize("gzipped", [False, True], ids=["plain", "gzip"])
def test_large_bodies_share_a_budget_and_small_writes_go_on(serve, gzipped):
    api = serve(max_inflight_bytes=4 * MIB)
    body = bytes(MIB + 80)
    request = post(gzip.compress(body), BINARY, "Content-Encoding: gzip") if gzipped else post(body, BINARY)
    with ExitStack() as stack:
        holders = [stack.enter_context(connect(api.base_url.port, request[:-1])) for _ in range(2)]
        eventually(lambda: metric(api, "inflight_bytes") > 2 * MIB)
        late = api.post("/v1/sketches/t/values", content=body, headers={"Content-Type": "application/octet-stream"})
        refused(late, 503, "inflight_limit", "--max-inflight-bytes")
        assert late.headers["Retry-After"]
        ok(api.push("t", [1]))
        for holder in holders:
            holder.sendall(request[-1:])
            assert holder.recv(12) == b"HTTP/1.1 200"
    assert (api.count("t"), metric(api, "inflight_bytes")) == (1 + 2 * len(body) // 8, 0)


def test_one_large_body_or_reply_alone_may_pass_the_budget(serve, rng):
    api = serve(max_inflight_bytes=1000)
    ok(api.ingest(*[item for host in range(50) for item in fleet_items(rng, host)]))
    assert len(api.get("/metrics", headers={"Accept-Encoding": "identity"}).content) > MIB


def test_unread_large_replies_share_the_budget(serve, rng):
    api = serve(max_inflight_bytes=16 * MIB)
    ok(api.ingest(*[item for host in range(100) for item in fleet_items(rng, host)]))
    with connect(api.base_url.port, get("/metrics"), receive_buffer=4096):
        eventually(lambda: metric(api, "inflight_bytes") > 6 * MIB)
        refused(api.get("/metrics", headers={"Accept-Encoding": "identity"}), 503, "inflight_limit")
    eventually(lambda: api.get("/metrics", headers={"Accept-Encoding": "identity"}).is_success)


def test_idle_connections_leave_room_for_probes_writes_and_snapshots(make_store, tmp_path):
    program, path = ["sh", "-c", 'ulimit -n 300 && exec "$@"', "sh", *MIDSTREAM], tmp_path / "state"
    with (
        Replica(tmp_path, "--snapshot", path, "--snapshot-interval", "1ms", program=program) as server,
        ExitStack() as stack,
    ):
        for _ in range(400):
            stack.enter_context(connect(server.port))
        ok(server.api.get("/readyz"))
        ok(server.api.push("kept", [1]))
        eventually(lambda: path.exists() and b"kept" in path.read_bytes())
        assert metric(server.api, "connections") == 100
        assert metric(server.api, "refusals_total", reason="connection_limit") == 301


def test_when_all_connections_are_at_work_only_probes_get_in(serve, monkeypatch):
    api, waiting, go = serve(max_connections=3), [], asyncio.Event()

    async def held():
        waiting.append(1)
        await go.wait()
        return []

    monkeypatch.setattr(api.store, "names", held)
    with ExitStack() as stack:
        busy = []
        for count in (1, 2, 3):
            busy.append(stack.enter_context(connect(api.base_url.port, get("/v1/sketches"))))
            eventually(lambda count=count: len(waiting) == count)
        assert statuses(talk(api.base_url.port, get("/healthz"))) == [200]
        reply = talk(api.base_url.port, post("[1]"))
        assert (statuses(reply), "retry-after: 1" in reply, "connection_limit" in reply) == ([503], True, True)

        async def release():
            go.set()

        api.call(release())
        assert [connection.recv(12) for connection in busy] == [b"HTTP/1.1 200"] * 3


@pytest.mark.parametrize("question", ["median?by=route", "history?by=route"])
def test_a_query_stops_when_its_client_has_left(api, rng, monkeypatch, question):
    ok(api.ingest(*fleet_items(rng, 0)))
    answered, go, summarise = [], threading.Event(), questions.summarise

    def slowly(*arguments):
        answered.append(1)
        go.wait(0.05)
        return summarise(*arguments)

    monkeypatch.setattr(questions, "summarise", slowly)
    with connect(api.base_url.port, get(f"/v1/sketches/t/{question}")):
        eventually(lambda: answered)
    route = "/v1/sketches/{name}/" + question.partition("?")[0]
    eventually(lambda: metric(api, "http_requests_total", route=route, method="GET", status="499"))
    assert len(answered) < 100


def test_a_snapshot_and_probes_wait_for_no_query(make_store, tmp_path, clock, monkeypatch):
    store, path = SnapshotStore(tmp_path / "state", 5000, Limits(), clock, np.random.default_rng(1)), tmp_path / "state"
    stuck, go, summarise = [], threading.Event(), questions.summarise
    monkeypatch.setattr(questions, "summarise", lambda *given: (stuck.append(1), go.wait(60), summarise(*given))[-1])
    with in_thread(Settings(port=0), store) as api, ThreadPoolExecutor(6) as pool:
        ok(api.push("kept", [1]))
        queries = [
            pool.submit(
                talk,
                api.base_url.port,
                get("/v1/sketches/kept/median").replace(b"Host: localhost", b"Connection: close"),
            )
            for _ in range(6)
        ]
        try:
            eventually(lambda: len(stuck) >= 4)
            api.maintain()
            ok(api.get("/readyz"))
            assert b"kept" in path.read_bytes()
            assert not any(query.done() for query in queries)
        finally:
            go.set()
