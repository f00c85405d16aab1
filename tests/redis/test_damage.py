"""Stored values that fail their checks."""

import re

import pytest

from midstream.model.errors import Refusal
from tests.fuzz.stored import sealed
from tests.support.redis_servers import KINDS, replica
from tests.support.scrapes import Scrape
from tests.support.servers import ok, refused

PLACES = {
    "configuration": ("meta", "config"),
    "header": ("meta", "header"),
    "head of a page": ("meta", "page:0"),
    "roster": ("data", "roster:0"),
    "ledger": ("data", "ledger:0"),
    "cell": ("data", r"\d+:\d+"),
    "entry": ("data", r"entry:0:\d+"),
    "record of an entry": ("data", r"received:0:\d+"),
}


@pytest.fixture
def client(redis_server, clock):
    with replica(redis_server.url, clock) as api:
        for _ in range(2):
            clock.advance(60)
            api.maintain()
            ok(api.push("bad", range(100)))
            ok(api.push("good", [1]))
    return redis_server.client


def find(client, place):
    key, pattern = f"midstream:{{bad}}:{PLACES[place][0]}", PLACES[place][1].encode()
    return key, next(field for field in client.hkeys(key) if re.fullmatch(pattern, field))


def damage(client, place, change):
    key, field = find(client, place)
    value = change(client.hget(key, field))
    client.hset(key, field, value)
    return lambda: client.hget(key, field) == value


def assert_only_bad_fails(api, client):
    refused(api.get("/v1/sketches/bad/median"), 500, "damaged", "bad is damaged")
    scrape = Scrape(api)
    assert scrape("midstream_values_count", sketch="good") == api.count("good") == 2
    assert 'sketch="bad"' not in scrape.text
    assert scrape("midstream_store_errors_total", reason="damaged") >= 2
    assert [one["name"] for one in ok(api.get("/v1/sketches"))["sketches"]] == ["bad", "good"]
    ok(api.ingest({"name": "bad", "values": [1]}, {"name": "good", "values": [1]}))
    assert api.count("good") == 3


@pytest.mark.parametrize("redis_server", KINDS, indirect=True)
@pytest.mark.parametrize("place", PLACES)
def test_a_value_cut_in_half_is_reported_and_never_overwritten(redis_server, client, clock, place):
    untouched = damage(client, place, lambda value: value[: len(value) // 2])
    with replica(redis_server.url, clock) as api:
        assert_only_bad_fails(api, client)
        clock.advance(7200)
        with pytest.raises(Refusal, match="bad is damaged"):
            api.maintain()
        assert untouched()
        assert api.delete("/v1/sketches/bad").status_code == 204
        ok(api.push("bad", [1]))
        assert api.count("bad") == 1


@pytest.mark.parametrize("at", [0, 23])
@pytest.mark.parametrize("place", PLACES)
def test_a_flipped_bit_is_reported(redis_server, client, clock, place, at):
    damage(client, place, lambda value: value[:at] + bytes([value[at] ^ 2]) + value[at + 1 :])
    with replica(redis_server.url, clock) as api:
        assert_only_bad_fails(api, client)


def test_a_roster_that_is_sealed_but_malformed_is_reported(redis_server, client, clock):
    damage(client, "roster", lambda value: sealed(value[:-8].replace(b"{}", b"[]")))
    with replica(redis_server.url, clock) as api:
        refused(api.get("/v1/sketches/bad/median?label=host=a"), 500, "damaged", "bad is damaged")
        refused(api.get("/v1/sketches/bad/median"), 500, "damaged", "bad is damaged")


@pytest.mark.parametrize("part", ["meta", "series", "data"])
@pytest.mark.parametrize("how", ["evicted", "of another type"])
def test_a_lost_key_is_damage_and_not_an_empty_sketch(redis_server, client, clock, part, how):
    client.delete(f"midstream:{{bad}}:{part}")
    if how == "of another type":
        client.set(f"midstream:{{bad}}:{part}", "text")
    with replica(redis_server.url, clock) as api:
        assert_only_bad_fails(api, client)


@pytest.mark.parametrize("place", PLACES)
def test_a_lost_value_is_damage_and_not_fewer_values(redis_server, client, clock, place):
    client.hdel(*find(client, place))
    with replica(redis_server.url, clock) as api:
        assert_only_bad_fails(api, client)


def test_a_write_does_not_follow_a_wrong_ticket_to_another_series(redis_server, client, clock):
    with replica(redis_server.url, clock) as api:
        ok(api.push("bad", [1], labels={"host": "a"}))
    key = "midstream:{bad}:series"
    client.hset(key, "{}", client.hget(key, '{"host":"a"}'))
    with replica(redis_server.url, clock) as api:
        refused(api.push("bad", [1]), 500, "damaged", "ticket")
        assert (api.count("bad"), api.count("bad", label="host=a")) == (201, 1)
