"""Stored values that fail their checks, and ones from an earlier release."""

import json
import re
from pathlib import Path

import pytest

from midstream.model.errors import Refusal
from tests.support.redis_servers import KINDS, replica
from tests.support.released import assert_whole
from tests.support.scrapes import Scrape
from tests.support.servers import Clock, ok, refused

PLACES = {
    "configuration": ("meta", "config"),
    "header": ("meta", "state"),
    "series": ("series", r"\{\}"),
    "list of slots": ("data", r"\d+"),
    "snapshot": ("data", r"\d+:\d+"),
    "tail": ("data", r"\d+:\d+:\d+"),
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


def damage(client, place, change):
    key, pattern = f"midstream:{{bad}}:{PLACES[place][0]}", PLACES[place][1].encode()
    field = next(field for field in client.hkeys(key) if re.fullmatch(pattern, field))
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


@pytest.mark.parametrize("part", ["meta", "series", "data"])
@pytest.mark.parametrize("how", ["evicted", "of another type"])
def test_a_lost_key_is_damage_and_not_an_empty_sketch(redis_server, client, clock, part, how):
    client.delete(f"midstream:{{bad}}:{part}")
    if how == "of another type":
        client.set(f"midstream:{{bad}}:{part}", "text")
    with replica(redis_server.url, clock) as api:
        assert_only_bad_fails(api, client)


def test_version_1_still_opens_whole(redis_server):
    fixture = json.loads((Path(__file__).parents[1] / "fixtures/redis-v1.json").read_text())
    for key, fields in fixture["hashes"].items():
        redis_server.client.hset(key, mapping={bytes.fromhex(name): bytes.fromhex(fields[name]) for name in fields})
    for key, scores in fixture["sorted_sets"].items():
        redis_server.client.zadd(key, {bytes.fromhex(member): float(scores[member]) for member in scores})
    with replica(redis_server.url, Clock(fixture["now"])) as api:
        assert_whole(api, fixture["answers"])
