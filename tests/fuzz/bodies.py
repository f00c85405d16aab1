"""What must hold for any bytes as a write's body. The first byte or two choose the options."""

import math
import random
import re
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import pairwise, zip_longest
from unittest.mock import patch

import numpy as np

from midstream.formats import bodies, json_arrays, json_size, statsd
from midstream.formats.binary import read_binary
from midstream.formats.json_text import parse_json
from midstream.formats.json_writes import JsonWrites
from midstream.formats.statsd_line import parse_line
from midstream.formats.text import reader
from midstream.model.errors import Refusal
from midstream.model.limits import Limits

LIMITS = Limits(max_values=8, max_items=3, max_labels=2, max_label_bytes=12)
_URL_LABELS = [{}, {"u": "x"}, {"a": "2"}, {"a": ""}]


def outcome(read, *arguments):
    """The result, or the refusal, whose message must be fit to send."""
    try:
        return read(*arguments)
    except Refusal as refusal:
        found = refusal
    assert 0 < len(found.detail.encode()) < 4000
    return found


def pieces(data, size):
    return [data[start : start + size] for start in range(0, len(data), size)]


def pick(choices, byte):
    return choices[byte % len(choices)]


def _comparable(result):
    if isinstance(result, Refusal):
        return result.code, result.detail
    if isinstance(result, bodies.Batch):
        return result.values.tobytes()
    blocks = result if isinstance(result, list) else [result]
    return [replace(block, positions=list(block.positions)) for block in blocks]


def json_body(data):
    """The quick readers agree with the careful ones, and the size check counts right and passes what they take."""
    option, body = sum(data[:1]), data[1:]
    of_url, quick = pick(_URL_LABELS, option), JsonWrites(LIMITS)
    document = outcome(parse_json, body)
    readers = [
        (lambda: quick.values("t", body, of_url), lambda: bodies.values_block("t", parse_json(body), of_url, LIMITS)),
        (lambda: quick.ingest(body, of_url), lambda: bodies.ingest_blocks(parse_json(body), of_url, LIMITS)),
        (
            lambda: bodies.bare_values(quick.bare_values(body), LIMITS),
            lambda: bodies.bare_values(parse_json(body), LIMITS),
        ),
    ]
    legal = False
    for quickly, carefully in readers:
        expected = outcome(carefully)
        assert _comparable(outcome(quickly)) == _comparable(expected)
        with patch.object(json_arrays, "_SHORTEST", 0):
            assert _comparable(outcome(quickly)) == _comparable(expected)
        legal |= not isinstance(expected, Refusal)
    if isinstance(document, Refusal):
        return
    outcome(bodies.increment_block, "c", parse_json(body), of_url, LIMITS)
    # The body's own object and its array of items are all the slack that a legal one needs.
    with patch.multiple(json_size, MIB=0, _SLACK=2, _STEP_BYTES=1 + option // 4):
        assert json_size._outside_texts(body) == _marks(document)
        if legal:
            json_size.check_size(body, LIMITS)


def _marks(document):
    marks, waiting = Counter(), [document]
    while waiting:
        value = waiting.pop()
        if isinstance(value, str):
            marks[ord('"')] += 2
        elif isinstance(value, list | dict):
            marks[ord("[" if isinstance(value, list) else "{")] += 1
            marks[ord(",")] += max(0, len(value) - 1)
            waiting += [*value, *(value.values() if isinstance(value, dict) else ())]
    return marks


def binary_body(data):
    """Whole, finite values are kept to the bit, and all else is refused."""
    block = outcome(lambda: bodies.values_block("t", read_binary(data), {}, LIMITS))
    if len(data) % 8 or len(data) > 8 * LIMITS.max_values or not np.isfinite(np.frombuffer(data, "<f8")).all():
        assert isinstance(block, Refusal)
    else:
        assert block.numbers == data


def statsd_body(data):
    """A body means what its lines mean one by one, in portions of any size and whatever the parser remembers."""
    portion, body = sum(data[:1]), data[1:]
    limits = Limits(max_labels=2, max_label_bytes=12)
    lines, bad, numbers = [], [], defaultdict(list)
    for index, text in enumerate(body.removeprefix(b"\xef\xbb\xbf").split(b"\n")):
        line = outcome(parse_line, text.strip(), limits) if text.strip() else None
        if isinstance(line, Refusal):
            bad.append((index, line.code, line.detail))
            line = None
        lines.append(line and line.series)
        if line:
            numbers[line.series] += [(number, line.scale) for number in line.numbers]
    parser = statsd.StatsdParser(limits)
    whole = parser.parse(body, random.Random(0))
    with patch.object(statsd, "_PORTION_BYTES", portion):
        again = parser.parse(body, random.Random(0))
    assert _comparable(again.blocks) == _comparable(whole.blocks)
    for parsed in (whole, again):
        assert parsed.lines == lines
        assert [(index, refusal.code, refusal.detail) for index, refusal in parsed.bad] == bad
    events = Counter()
    assert set(whole.items) == set(numbers)
    for block in whole.blocks:
        for index, position in enumerate(block.positions):
            series, own = whole.items[position], block.take([index])
            assert (own.name, own.labels, bool(own.weights)) == (series.name, [series.labels], series.weighted)
            if series.is_counter:
                events[series] += int.from_bytes(own.numbers, "little")
                continue
            assert np.frombuffer(own.numbers).tolist() == [float(number) for number, _ in numbers[series]]
            for weight, (_, scale) in zip(np.frombuffer(own.weights, "<u4").tolist(), numbers[series], strict=False):
                assert math.floor(scale) <= weight <= math.ceil(scale)
    for series, total in events.items():
        assert math.isclose(total, sum(number * scale for number, scale in numbers[series]), abs_tol=1.001)


_COLUMNS = [None, "1", "2", "a"]
_DECIMALS = [None, None, ".", ","]
_ENCODINGS = [None] * 8 + ["utf-8", "utf-16", "utf-32", "cp1251", "shift_jis", "iso2022_jp", "utf-8-sig", "gb18030"]


_CHOICES = [
    reader.Choices(),
    reader.Choices(),
    reader.Choices(where=[("b", "x")], skip=["-", "-1"]),
    reader.Choices(unit="s", labels=["b"]),
    reader.Choices(labels=["1"], time="t"),
]


def _read_text(chunks, most, column, decimal, encoding, choices):
    text, found = reader.TextReader(column, decimal, encoding, choices), []
    for rows in text.rows(chunks, most):
        assert 0 < len(rows.lines) == len(rows.values) <= most
        assert len(rows.labels) == len(rows.lines) * bool(choices.labels)
        assert len(rows.times) == len(rows.lines) * bool(choices.time)
        assert np.isfinite(rows.values).all()
        found += zip_longest(rows.lines, rows.values.tolist(), rows.labels, rows.times)
    assert all(earlier[0] < later[0] for earlier, later in pairwise(found))
    return found, text.skipped, text.skipped_as_asked


def text_body(data):
    """Finite values or a refusal, wherever the chunks end. Where a batch ends, or the source pauses, changes no row."""
    option, second, body = sum(data[:1]), sum(data[1:2]), data[2:]
    size, choices = 1 + second % 16, pick(_CHOICES, second // 16)
    options = pick(_COLUMNS, option), pick(_DECIMALS, option // 4), pick(_ENCODINGS, option // 16), choices
    whole = outcome(_read_text, [body], reader.BATCH, *options)
    chunked = outcome(_read_text, pieces(body, size), reader.BATCH, *options)
    paused = [part for piece in pieces(body, size) for part in (piece, None)]
    outcome(_read_text, paused, reader.BATCH, *options)
    if isinstance(whole, Refusal):
        # Of two faults, either may be met first.
        assert isinstance(chunked, Refusal)
        return
    assert chunked == whole
    others = [outcome(_read_text, [body], size, *options)]
    # An early pause leaves fewer lines to work out the encoding and the table from, which is not what this compares.
    if body.isascii() and b"\0" not in body:
        with (
            patch.object(reader.TextReader, "_shows_a_value", return_value=False),
            patch.object(reader, "_HEAD_LINES", 2),
        ):
            if outcome(_read_text, [body], reader.BATCH, *options) == whole:
                others.append(outcome(_read_text, paused, reader.BATCH, *options))
    # The decimal mark, and a field of JSON, must show in the first batch that needs one.
    for other in others:
        assert other == whole or (isinstance(other, Refusal) and re.search("decimal mark|no field", other.detail))


JSON_SEEDS = [
    b'\0{"values":[1],"labels":{"a":"1"},"values":[2],"labels":{}}',
    b'\0{"items":[{"name":"t","values":[1],"by":1},{"name":"t","name":"c","by":1}]}',
    b"\0[1,2.5,-0,1e-400,9007199254740993,18446744073709551616]",
    b'\1{"values":[1,2],"weights":[1000000,1],"labels":{"a":"\\"\\\\,[{","b":"\\u00e9"}}',
    b'\0{"items":[{"name":"t","values":[1],"time":1797760800.5},{"name":"t","by":1,"time":"2026-12-20T10:00:00Z"}]}',
    b'\0{"values":[1],"time":"2026-12-20t11:00:60.25+01:00"}',
    b'\0{"labels":{"a":"[1]"},"values":7}',
    b'\0{"labels":{"a":"]"},"values":[-0,-0.0,1e308,9007199254740993,18446744073709551615, 1E-400]}',
    b'\4{"by":9223372036854775807,"labels":null}',
    b'\2{"items":[{"name":"t","values":[1e3],"weights":null,"labels":{"a":"2"}},{"name":"c","by":7}]}',
    b'\0{"items":[%s]}'
    % b",".join(
        b'{"name":"t","values":%s,"weights":%s,"labels":{"a":"1","b":"2","c":"","d":""}}' % (numbers, numbers)
        for numbers in (b"[1,2,3,4,5,6,7,8]", b"[]", b"[]")
    ),
]
BINARY_SEEDS = [np.array([1.5, -0.0, 1.7e308, 5e-324]).tobytes()]
STATSD_SEEDS = [
    b"\7t,a=db:1:7|ms\nt#a=1:2|ms:3|ms\nt;a=1:4|c\nt[a=1:2]x:5:6|h\nt,a=db:1:8|ms\n",
    b"\5t:1|ms\nt:2.5|ms\nc:3|c|@0.3|#a:1,b\nt:1:2e1|d|@0.5\r\n\nt:7|ms\ng:1|g\n_e{1,1}:a|b",
    b"\0\xef\xbb\xbfc:4000000000000000001|c\nc:0.5|c\nc:99999999999.9|c|@0.000001\n a b:5.|h|@0.7|#le:1|T1|c:x",
]
TEXT_SEEDS = [
    b"\3\x30a,b\n1m2.5s,x\n00:00:01.250,y\n12 ms,x\n7,z\n1 day 0:00:01,x\n",
    b'\3\x21{"a":1.5,"b":"x"}\n\n{"a":-1.0,"b":"x"}\n{"b":"x","c":{"d":[1]}}\n{"a":"-","b":"x"}\n{"a":2,"b":null}\n',
    b'\3\x42b,t,a\nx,1797755662,1\n"y\nz",2026-12-20T10:00:00.5+01:00,2\nx,1797755662123456,3\n',
    b'\2\3"a; \\"b" 0.25\n"c, d" 1.5\n"e" 3\n',
    b"\0\0" + "route,Zeit µs\n/pay,12.5\n/é,1900\n/pay,-0.25\n".encode(),
    b'\3\1sep=;\r\nTitle\r\n\r\nb;a\r\n"x\ny";1.900\r\nz;12,5\r\nz;\r\nTotal;3\x1a',
    b"\0\2" + "a\n1\u00a0900,5\n\n−２\n# c\n".encode("utf-16"),
    b"\2\3,a\n0\t1'000\n1\tN/A\n",
    b"\0\6" + b"12.5\r\n1e3\r\n" * 30 + "１\r\n".encode(),
]
