"""The quick readings of JSON and StatsD must agree with the careful ones, on good input and on bad."""

import random
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from midstream.formats import bodies, json_writes
from midstream.formats.json_text import parse_json
from midstream.formats.json_writes import JsonWrites
from midstream.formats.statsd import StatsdParser
from midstream.formats.statsd_line import parse_line
from midstream.model.errors import Refusal
from midstream.model.limits import Limits
from midstream.model.memo import Memo

LIMITS = Limits(max_values=6, max_items=3, max_labels=2)


def mostly(good, bad):
    return st.sampled_from([*good * (1 + 8 * len(bad) // len(good)), *bad])


FIELDS = {
    "name": mostly(['"t"', '"u"', r'"\u0074"'], ['"9"', "5", r'"a\""']),
    "values": mostly(
        ["[1,2.5]", "[-0,1e-400]", "[9007199254740993,18446744073709551616]", "[]", "[1,2,3,4]"],
        ["[[1]]", "[true]", "[1e999]", "[NaN]", "null", '["1"]', "[01]", "[1,]"],
    ),
    "by": mostly(["0", "7", "9223372036854775807"], ["2.0", "-1", "9223372036854775808", "true", "null"]),
    "weights": mostly(["[1,2]", "null", "[1000000,1]"], ["[0,1]", "[2.0,1]", "[1]", "[]", "[1000001,1]"]),
    "labels": mostly(
        ['{"a":"1"}', '{ "b" : "\\"", "a":"é" }', "{}", "null", '{"a":""}', '{"u":"x"}'],
        ['{"a":"1","a":"1"}', '{"a":1}', "[]", '{"le":"1"}', '{"a":"\\ud800"}', '{"a":"\0{}"}', '{"a":"\1"}', '"a"'],
    ),
    "other": st.just("1"),
}


@st.composite
def objects(draw, *shapes):
    names = [*draw(st.sampled_from(shapes)), *draw(mostly([()], [(name,) for name in FIELDS]))]
    return "{" + ",".join(f'"{name}":{draw(FIELDS[name])}' for name in draw(st.permutations(names))) + "}"


def outcome(read):
    try:
        blocks = read()
    except Refusal as refusal:
        return refusal.code, refusal.detail
    return [replace(block, positions=list(block.positions)) for block in blocks]


url_labels = st.sampled_from([{}, {}, {"u": "x"}, {"a": "2"}])
items = objects(
    ("name", "values"), ("name", "values", "labels"), ("name", "by", "labels"), ("name", "values", "weights")
)


@settings(max_examples=600)
@given(st.lists(items, max_size=4), mostly(["%s"], ['%s,"items":[]', '%s,"more":1']), url_labels)
def test_ingest(entries, around, of_url):
    body = ("{" + around % f'"items":[{",".join(entries)}]' + "}").encode()
    careful = outcome(lambda: bodies.ingest_blocks(parse_json(body), of_url, LIMITS))
    assert outcome(lambda: JsonWrites(LIMITS).ingest(body, of_url)) == careful


@settings(max_examples=400)
@given(objects(("values",), ("values", "labels"), ("values", "weights", "labels")) | FIELDS["values"], url_labels)
def test_values(text, of_url):
    careful = outcome(lambda: [bodies.values_block("t", parse_json(text.encode()), of_url, LIMITS)])
    assert outcome(lambda: [JsonWrites(LIMITS).values("t", text.encode(), of_url)]) == careful


def test_usual_bodies_need_no_careful_reading(monkeypatch):
    monkeypatch.setattr(json_writes.bodies, "ingest_blocks", None)
    monkeypatch.setattr(json_writes.bodies, "values_block", None)
    reader = JsonWrites(Limits())
    entries = b'{"name":"t","values":[1],"weights":null,"labels":{"a":"\\""}}, {"by":1,"name":"c"},' * 100
    assert len(reader.ingest(b'{"items":[%s{"name":"t","values":[2],"weights":[3]}]}' % entries, {"u": "x"})) == 2
    assert (
        reader.values("t", b'{"labels":null,"values":[1,2]}', {}).count == reader.values("t", b"[1,2]", {}).count == 2
    )


lines = st.tuples(
    mostly([b"t", b"u", b" t", b"a b"], [b"", b"_e{1", b"\xff", b"_sc|t"]),
    mostly(
        [b":1", b":2.5", b":.5", b":5.", b":007", b":1:2", b":1e2", b":9007199254740993"],
        [b"", b":", b":.", b":-1", b":1.2.3", b":nan", b":1_0", b": 1", b":" + b"9" * 350, b":1" + b"0" * 19, b":\xb2"],
    ),
    mostly([b"|ms", b"|c", b"|d"], [b"|g", b"", b"|"]),
    mostly([b"", b"|@0.5", b"|#a:1", b"|#a:1\r", b"|@1|#a:1,"], [b"|@2", b"|#a,b,c", b"|#a:\xff"]),
).map(b"".join)


@settings(max_examples=400)
@given(st.lists(lines | st.just(b" "), max_size=8))
def test_statsd(texts):
    limits, expected, bad = replace(LIMITS, max_values=100, max_items=100), {}, []
    for index, text in enumerate(texts):
        try:
            if text.strip():
                series, numbers, scale = parse_line(text.strip(), limits)
                expected.setdefault(series, []).extend(n * scale if series.is_counter else float(n) for n in numbers)
        except Refusal as refusal:
            bad.append((index, refusal.detail))
    parsed = StatsdParser(limits).parse(b"\n".join(texts), random.Random(0))
    assert [(index, refusal.detail) for index, refusal in parsed.bad] == bad
    assert (parsed.items, parsed.counts) == (list(expected), list(map(len, expected.values())))
    for block in parsed.blocks:
        for index, position in enumerate(block.positions):
            series, own = parsed.items[position], block.take([index])
            assert (own.name, own.labels, bool(own.weights)) == (series.name, [series.labels], series.weighted)
            if series.is_counter:
                assert abs(int.from_bytes(own.numbers, "little") - sum(expected[series])) <= len(expected[series]) * 4
            else:
                assert np.frombuffer(own.numbers).tolist() == expected[series]


def test_statsd_counts_past_one_increment_are_all_kept():
    parsed = StatsdParser(Limits()).parse(b"c:4000000000000000001|c\n" * 5, random.Random(0))
    assert sum(np.frombuffer(parsed.blocks[0].numbers, "<u8").tolist()) == 5 * 4000000000000000001
    assert sum(parsed.counts) == 5


def test_a_memo_stays_within_its_bytes_and_forgets_errors():
    memo = Memo(lambda key: 100 // key, lambda key, _: abs(key), 50)
    for key in [*range(1, 40), 60]:
        assert memo[key] == 100 // key
        assert sum(memo) <= 50
    with pytest.raises(ZeroDivisionError):
        memo[0]
    assert 0 not in memo
