"""HTTP as it comes over a socket, on and around the short cut for small writes."""

import asyncio
import re
import socket

import pytest

from tests.support.servers import Replica, eventually

pytestmark = pytest.mark.parametrize("make_store", ["memory"], indirect=True)


def post(body, *headers, path="/v1/sketches/t/values", version="1.1"):
    lines = [f"POST {path} HTTP/{version}", "Host: localhost", f"Content-Length: {len(body)}", *headers, "", body]
    return "\r\n".join(lines).encode()


def talk(port, *pieces):
    """Everything that the server sends until it closes."""
    with socket.create_connection(("127.0.0.1", port), timeout=30) as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for piece in pieces:
            connection.sendall(piece)
        return connection.makefile("rb").read().decode()


def test_pipelined_requests_are_answered_in_order(api):
    count = b"GET /v1/sketches/t/count HTTP/1.1\r\nHost: localhost\r\n\r\n"
    requests = post("[1]") + post("[1,2]") + count + post("[null]") + post("[1,2,3]", "Connection: close")
    for pieces in ([requests], [requests[at : at + 7] for at in range(0, len(requests), 7)]):
        api.delete("/v1/sketches/t")
        replies = talk(api.base_url.port, *pieces)
        assert re.findall(r'"(accepted|count|status)": ?(\d+)', replies) == [
            ("accepted", "1"),
            ("accepted", "2"),
            ("count", "3"),
            ("status", "422"),
            ("accepted", "3"),
        ]


def test_both_ways_give_the_same_reply(api):
    for body in ("[1]", "[true]"):
        short, long = (api.post(f"/v1/sketches/{name}/values", content=body) for name in ("t", "%74"))
        assert (short.status_code, short.text) == (long.status_code, long.text)
        assert short.headers.keys() == long.headers.keys()
    assert api.count("t") == 2


def test_old_clients_and_ones_that_wait_for_leave(api):
    assert '"accepted":1' in talk(api.base_url.port, post("[1]", "Connection: keep-alive", version="1.0"))
    replies = talk(api.base_url.port, post("[1]", "Expect: 100-continue", "Connection: close"))
    assert re.findall(r"HTTP/1.1 (\d+)", replies) == ["100", "200"]


def test_an_offer_to_upgrade_never_loses_the_body_in_silence(api):
    path = "/v1/sketches/c/increments"
    offer = ["Connection: Upgrade, HTTP2-Settings, close", "HTTP2-Settings: AAEAAEAA"]
    assert '"accepted":1' in talk(api.base_url.port, post('{"by": 5}', *offer, "Upgrade: h2c", path=path))
    assert "400 Bad Request" in talk(api.base_url.port, post('{"by": 5}', *offer, "Upgrade: other", path=path))
    assert api.count("c") == 5


def test_a_sender_that_leaves_before_the_reply_harms_nothing(api, monkeypatch, caplog):
    write = api.store.write

    async def slow(*arguments):
        await asyncio.sleep(0.1)
        return await write(*arguments)

    monkeypatch.setattr(api.store, "write", slow)
    api.create("t")
    with socket.create_connection(("127.0.0.1", api.base_url.port)) as connection:
        connection.sendall(post("[1]"))
    eventually(lambda: api.count("t") == 1)
    assert not [record for record in caplog.records if record.levelname == "ERROR"]


def test_a_write_under_way_at_sigterm_is_finished_and_saved(make_store, tmp_path):
    with Replica(tmp_path, "--snapshot", tmp_path / "state") as replica:
        with socket.create_connection(("127.0.0.1", replica.port), timeout=30) as connection:
            connection.sendall(post("[1,2]")[:-2])
            replica.api.get("/healthz")
            replica.child.terminate()

            def refuses_connections():
                with socket.socket() as probe:
                    return probe.connect_ex(("127.0.0.1", replica.port))

            eventually(refuses_connections)
            connection.sendall(b"2]")
            reply = connection.makefile("rb").read()
        assert (b"connection: close" in reply, b'"accepted":2' in reply, replica.child.wait(30)) == (True, True, 0)
        replica.start()
        assert replica.api.count("t") == 2


def test_what_follows_a_refused_upgrade_is_never_run(api):
    inner = post("[1]", path="/v1/sketches/inner/values")
    head = post(inner.decode(), "Connection: upgrade", "Upgrade: other").removesuffix(inner)
    assert re.findall(r"HTTP/1.1 (\d+)", talk(api.base_url.port, head + inner)) == ["400"]
    assert api.get("/v1/sketches/inner").status_code == 404


def test_endless_trailers_are_cut_off(api):
    start = b"POST /v1/ingest HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n1\r\n{\r\n0\r\n"
    with pytest.raises(ConnectionError):
        talk(api.base_url.port, start, b"X: %s\r\n" % (b"x" * 1000) * 30_000)


def test_a_url_that_is_not_encoded_gets_a_problem_document(api):
    reply = talk(api.base_url.port, post("[1]", path="/v1/sketches/t/values?label=city=Zürich"))
    assert ("application/problem+json" in reply, "percent-encode" in reply) == (True, True)


def test_a_write_without_a_token_is_refused_before_its_body(serve):
    api = serve(tokens={"write": "w"})
    with socket.create_connection(("127.0.0.1", api.base_url.port), timeout=30) as connection:
        connection.sendall(post("[1]")[:-1])
        assert connection.recv(12) == b"HTTP/1.1 401"


def test_head_is_get_without_the_body(api):
    assert (api.head("/healthz").status_code, api.head("/healthz").content) == (200, b"")
