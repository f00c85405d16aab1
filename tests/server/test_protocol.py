"""HTTP as it comes over a socket."""

import asyncio
import re
import socket

import pytest

from tests.support.servers import Replica, eventually
from tests.support.sockets import connect, get, post, read_all, statuses, talk

pytestmark = pytest.mark.parametrize("make_store", ["memory"], indirect=True)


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


def test_a_name_may_be_percent_encoded(api):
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


@pytest.mark.parametrize("rest", ["3\n4\n", "GET\n", "3"])
def test_a_length_that_is_too_short_is_refused_or_stored_and_never_both(api, rest):
    api.create("t")
    request = post("1\n2\n", "Content-Type: text/csv")
    assert statuses(talk(api.base_url.port, request + rest.encode())) == [400]
    assert api.count("t") == 0
    connection = connect(api.base_url.port, request)
    eventually(lambda: api.count("t") == 2)
    connection.sendall(rest.encode())
    assert statuses(read_all(connection)) == [200, 400]


def test_good_requests_before_a_bad_one_are_answered(api):
    replies = talk(api.base_url.port, post("[1]") + get("/healthz") + post("[2]") + b"GET /x HTTP/9\r\n\r\n")
    assert (statuses(replies), api.count("t")) == ([200, 200, 200, 400], 2)


@pytest.mark.parametrize("pause", [0, 0.3], ids=["quick", "slow"])
def test_a_client_that_has_only_finished_sending_gets_its_replies(api, monkeypatch, pause):
    read = api.store.read

    async def slow(*arguments):
        await asyncio.sleep(pause)
        return await read(*arguments)

    monkeypatch.setattr(api.store, "read", slow)
    write = post("1\n2\n", "Content-Type: text/csv")
    for requests in ([write], [get("/v1/sketches/t/median")], [write, get("/metrics"), get("/v1/sketches/t/count")]):
        connection = connect(api.base_url.port, *requests)
        connection.shutdown(socket.SHUT_WR)
        replies = read_all(connection)
        assert (replies[:12], statuses(replies)) == ("HTTP/1.1 200", [200] * len(requests))


def test_a_trailer_is_no_header(serve):
    api = serve(tokens={"write": "w"})
    head = b"POST /v1/sketches/t/values HTTP/1.1\r\nTransfer-Encoding: chunked\r\nConnection: close\r\n"
    body = b"\r\n3\r\n[1]\r\n0\r\n"
    token = b"Authorization: Bearer w\r\n"
    assert statuses(talk(api.base_url.port, head + body + token + b"\r\n")) == [401]
    assert statuses(talk(api.base_url.port, head + token + body + b"Content-Type: image/png\r\n\r\n")) == [200]


def test_a_client_that_waits_for_leave_gets_it_or_the_refusal(serve):
    api = serve(max_body_bytes=100)
    with connect(api.base_url.port, post("", "Expect: 100-continue", length=3)) as connection:
        assert connection.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
        connection.sendall(b"[1]")
        assert connection.recv(12) == b"HTTP/1.1 200"
    assert statuses(talk(api.base_url.port, post("", "Expect: 100-continue", length=101))) == [413]


def test_the_body_of_a_refused_request_is_passed_over(serve):
    api = serve(max_body_bytes=100)
    inner = post("[1]", path="/v1/sketches/inner/values") * 1000
    assert statuses(talk(api.base_url.port, post(inner), post("[1]", "Connection: close"))) == [413, 200]
    assert api.get("/v1/sketches/inner").status_code == 404
