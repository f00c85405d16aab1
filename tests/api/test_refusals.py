import logging
import socket
import threading

import pytest

from tests.support.scrapes import Scrape
from tests.support.servers import eventually, free_port, ok

in_memory = pytest.mark.parametrize("make_store", ["memory"], indirect=True)


def listed(api, **options):
    return ok(api.get("/v1/refusals", **options))["refusals"]


def brief(api):
    return [(one["source"], one["sketch"], one["code"], one["count"]) for one in listed(api)]


def test_each_input_shows_its_sketch_and_what_was_sent_newest_first(serve, clock):
    api = serve(max_series=1)
    ok(api.push("t", [1]))
    api.push("t", ["x"])
    api.ingest({"name": "u", "values": [None]})
    api.ingest({"name": "t", "by": 1})
    api.post("/v1/ingest", content="{")
    api.ingest(*[{"name": "t", "values": [1], "labels": {"pod": pod}} for pod in ("p1", "p2")])
    api.post("/v1/statsd", content="queue:3|g\nnonsense\nt:1|ms|#pod:p3\nt:2|ms|#pod:p3\nqueue:4|g")
    api.get("/v1/sketches/absent/median")
    clock.advance(90)
    api.push("t", ["y"])
    assert brief(api) == [
        ("http", "t", "invalid", 2),
        ("statsd", "t", "series_limit", 2),
        ("statsd", None, "bad_line", 1),
        ("statsd", "queue", "unsupported_type", 2),
        ("http", "t", "series_limit", 2),
        ("http", None, "unreadable", 1),
        ("http", "t", "wrong_kind", 1),
        ("http", "u", "invalid", 1),
    ]
    entries = listed(api)
    assert [one["last"] for one in entries[:2]] == ["2026-12-20T10:01:30Z", "2026-12-20T10:00:00Z"]
    for one, sent in zip(entries, ["'y'", "t:2|ms|#pod:p3", "nonsense", "queue:4|g", "'pod': 'p1'"], strict=False):
        assert one["detail"].count(sent) == 1


@in_memory
def test_a_timer_that_meets_a_counter_of_its_name_over_udp_shows_in_the_log(serve, caplog):
    api = serve(statsd_port=(port := free_port()))
    with socket.socket(type=socket.SOCK_DGRAM) as sender, caplog.at_level(logging.WARNING):
        for line in (b"job.run:1|c", b"job.run:250|ms"):
            sender.sendto(line, ("127.0.0.1", port))
        assert eventually(lambda: brief(api)) == [("statsd", "job.run", "wrong_kind", 1)]
    assert "from statsd for job.run: 'job.run:250|ms': job.run is a counter" in caplog.text


@in_memory
def test_a_flood_is_bounded_in_the_list_and_the_log_and_hides_no_other_kind(api, clock, caplog):
    flood = "\n".join(f"g{n}:1|g|#a:\x1b[2J\r{'x' * 2000}" for n in range(500))
    with caplog.at_level(logging.WARNING):
        api.push("t", ["x"])
        for _ in range(3):
            ok(api.post("/v1/statsd", content=flood))
        api.add("c", -1)
        assert len(caplog.records) == 7
        clock.advance(60)
        ok(api.post("/v1/statsd", content=flood))
        assert len(caplog.records) == 12
    entries = listed(api)
    assert (len(entries), entries[-1]["sketch"]) == (52, "t")
    assert "\\x1b[2J\\r" in entries[0]["detail"]
    for text in [*(one["detail"] for one in entries), *caplog.messages]:
        assert text.isprintable()
        assert len(text) < 600
    assert Scrape(api)("midstream_refusals_total", reason="unsupported_type") == 2000


@in_memory
def test_a_sender_without_a_token_is_listed_without_its_names(serve):
    api = serve(tokens={"read": "r"})
    for name in "ab":
        api.push(name, [1])
    (entry,) = listed(api, headers={"Authorization": "Bearer r"})
    assert (entry["sketch"], entry["code"], entry["count"]) == (None, "unauthorized", 2)


@in_memory
def test_datagrams_that_the_kernel_drops_are_counted(serve):
    api, sent = serve(statsd_port=(port := free_port())), 400
    frozen, thaw = threading.Event(), threading.Event()

    async def freeze():
        frozen.set()
        thaw.wait(30)

    (thread := threading.Thread(target=api.call, args=[freeze()])).start()
    frozen.wait(30)
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        for _ in range(sent):
            sender.sendto(b"t:1|ms".ljust(60_000), ("127.0.0.1", port))
    thaw.set()
    thread.join()
    dropped = eventually(lambda: Scrape(api)("midstream_refusals_total", reason="udp_dropped"))
    assert eventually(lambda: api.count("t") + dropped == sent)
    assert brief(api) == [("statsd", None, "udp_dropped", dropped)]
