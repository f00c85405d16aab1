"""The route behind `restore`: pieces in any order, what happens meanwhile, and uploads that are wrong."""

import dataclasses
import struct

import pytest

from midstream.model.config import make_config
from midstream.model.limits import Limits
from midstream.stores.base import Series
from midstream.stores.snapshot_format import encode_series
from tests.support.backups import SLOT, filled, holds_nothing, names, send, series, table, upload_of
from tests.support.servers import START, ok, refused

DATA = upload_of(table(*[series(host, [SLOT - 1, SLOT]) for host in "abc"]))
HALF = len(DATA) * 2 // 3


def assert_unseen(api):
    refused(api.get("/v1/sketches/t/count"), 404, "unknown_sketch")
    refused(api.delete("/v1/sketches/t"), 404, "unknown_sketch")
    api.maintain()
    assert names(api) == []
    assert api.store.census() == (0, 0)


def test_any_piece_may_come_twice_or_too_early(api):
    for offset, length, wanted in [(300, 50, 0), (0, 300, 300), (0, 300, 300), (400, 50, 300), (250, 150, 400)]:
        assert ok(send(api, DATA, offset, length)) == {"restored": False, "offset": wanted}
    for offset in range(400, len(DATA) - 1, 7):
        ok(send(api, DATA[:-1], offset, 7))
    assert_unseen(api)
    for offset in (len(DATA) - 1, len(DATA) - 1, 0):
        assert ok(send(api, DATA, offset)) == {"restored": True, "offset": len(DATA)}
    assert api.count("t") == 18
    refused(send(api, DATA, upload="b" * 32), 409, "sketch_exists")
    assert api.count("t") == 18


def test_a_sketch_that_a_write_creates_meanwhile_wins(api, clock):
    ok(send(api, DATA, 0, HALF))
    ok(api.push("t", [100], labels={"host": "a"}))
    refused(send(api, DATA, HALF), 409, "sketch_exists")
    clock.advance(600)
    api.maintain()
    assert (api.count("t"), api.describe("t")["series"]) == (1, 1)
    api.delete("/v1/sketches/t")
    assert holds_nothing(api)


@pytest.mark.parametrize("method", ["stage", "publish"])
def test_also_one_that_comes_within_the_last_request(api, method):
    real = getattr(api.store.transfers, method)

    async def overtaken(*arguments):
        await api.store.create("t", make_config({"algorithm": "exact"}, Limits()))
        return await real(*arguments)

    setattr(api.store.transfers, method, overtaken)
    refused(send(api, DATA), 409, "sketch_exists")
    assert (api.describe("t")["algorithm"], api.count("t")) == ("exact", 0)


def test_a_step_that_its_own_repeat_overtakes_adds_nothing(api):
    real = api.store.transfers.stage

    async def twice(*arguments):
        await real(*arguments)
        await real(*arguments)

    api.store.transfers.stage = twice
    ok(send(api, DATA, 0, HALF))
    assert ok(send(api, DATA, HALF))["restored"]
    assert api.count("t") == 18


def test_a_new_upload_takes_the_place_of_one_that_stopped(api):
    ok(send(api, DATA, 0, HALF))
    other = upload_of(table(series("z")))
    ok(send(api, other, 0, len(other) - 1, upload="b" * 32))
    assert ok(send(api, DATA, HALF)) == {"restored": False, "offset": 0}
    assert ok(send(api, other, len(other) - 1, upload="b" * 32))["restored"]
    assert api.count("t") == 3
    api.delete("/v1/sketches/t")
    assert holds_nothing(api)


def test_what_is_abandoned_is_freed_five_minutes_after_its_last_piece(api, clock):
    for offset in (0, 300):
        assert ok(send(api, DATA, offset, 300))["offset"] == offset + 300
        clock.advance(280)
        api.maintain()
        assert not holds_nothing(api)
    clock.advance(21)
    api.maintain()
    assert holds_nothing(api)


def counter(lifetime, slots):
    return table(encode_series(b"{}", Series((), 0, 0.0, lifetime, slots), START), fields={"algorithm": "exact"})


def not_a_number():
    sketch = filled([1])
    sketch._levels = (struct.pack("<d", float("nan")),)
    return sketch


WRONG = {
    "of the sketch 'u'": upload_of(table(series(), name="u")),
    "not a Midstream": b"some notes on sketches",
    "format version 9": DATA[:9] + b"\x09" + DATA[10:],
    "ends too early": DATA[:40],
    "checksum does not match": DATA.replace(b'"host":"b"', b'"host":"x"'),
    "left over": DATA + b"?",
    "same labels": upload_of(table(series(), series("b"), series())),
    "have the same labels": upload_of(table(series(slots=range(SLOT - 1200, SLOT)), series())),
    "out of order": upload_of(table(series(slots=[SLOT, SLOT]))),
    "after the sketch's own time": upload_of(table(series(slots=[SLOT + 1]))),
    "last written after": upload_of(table(series(written=START + 1))),
    "count of 4": upload_of(table(series(count=4))),
    "in place of a KLL": upload_of(table(series(slots=[], lifetime=filled([1], epsilon=0.1), count=1))),
    "impossible value": upload_of(table(series(slots=[], lifetime=not_a_number(), count=1))),
    "no window": upload_of(table(series(), fields={"window": None})),
    "no total": upload_of(counter(None, ((SLOT, filled(1, algorithm="exact")),))),
    "reserved": upload_of(table(series(labels=b'{"sketch":"a"}'))),
    "stored form": upload_of(table(series(labels=b'{"b":"1",\n"a":"1"}'))),
    "labels are malformed": upload_of(table(series(labels=b"[1]"))),
    "times are out": upload_of(table(now=2**60)),
    "are out of range": upload_of(table(horizon=SLOT + 1)),
    "lead": upload_of(table(lead=1)),
    "expires too late": upload_of(table(keys=[struct.pack("<32xQ", 2**63)])),
    "key is malformed": upload_of(table(keys=[b"key"])),
    "export.quantiles": upload_of(
        table(config=dataclasses.replace(make_config({}, Limits()), export_quantiles=(7.0,)))
    ),
    "--max-state-bytes": upload_of(table(b"\xff\xff\xff\xff")),
}


def test_an_upload_that_is_wrong_is_refused_and_leaves_nothing(api):
    for words, data in WRONG.items():
        refused(send(api, data), 422, "invalid", words)
        assert holds_nothing(api), words
