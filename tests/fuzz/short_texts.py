"""What must hold for any bytes as a header, a query, a gzip stream or a Redis URL."""

import gzip
import zlib
from contextlib import suppress
from unittest.mock import patch
from urllib.parse import quote, urlencode

from midstream.api import body, encodings, media
from midstream.api.requests import parse_query
from midstream.formats.text.reader import TextReader
from midstream.model import labels
from midstream.model.durations import format_duration, parse_duration
from midstream.model.errors import CommandError, Refusal
from midstream.stores.redis import url
from tests.fuzz.bodies import LIMITS, outcome, pieces


def duration(data):
    """It is written back as one that means the same; and so is any length of time."""
    total = outcome(parse_duration, data.decode(errors="replace"), "window")
    if isinstance(total, Refusal):
        total = 1 + int.from_bytes(data[:5], "little")
    assert parse_duration(format_duration(total), "window") == total


def query(data):
    """A query survives being encoded again. Its labels have one stored form, which its selector matches."""
    pairs = outcome(parse_query, data)
    if isinstance(pairs, Refusal):
        return
    assert parse_query(urlencode(pairs).encode()) == pairs
    texts = [text for name, text in pairs if name == "label"]
    selector = outcome(labels.parse_selector, texts)
    if isinstance(selector, Refusal):
        return
    given = dict(map(labels.split_label, texts))
    stored = outcome(labels.make_labels, given, LIMITS)
    if not isinstance(stored, Refusal):
        held = labels.decode_labels(stored)
        assert held == tuple(sorted(pair for pair in given.items() if pair[1]))
        assert stored == labels.make_labels(dict(reversed(given.items())), LIMITS)
        assert labels.matches(selector, held)
        assert not any(labels.matches({name: frozenset({value + "x"})}, held) for name, value in given.items())


def header(data):
    """Case and the split over lines mean nothing, and a client gets only what it named."""
    text, wanted = data.decode("latin-1"), "application/vnd.google.protobuf; encoding=delimited"
    zipped, named = encodings.wants_gzip([text]), encodings.names_media([text], wanted)
    lines = data.upper().decode("latin-1").split(",")
    assert (encodings.wants_gzip(lines), encodings.names_media(lines, wanted)) == (zipped, named)
    assert not zipped or "gzip" in text.lower() or "*" in text
    assert not named or "application/vnd.google.protobuf" in text.lower()
    assert not encodings.wants_gzip([text, "gzip;q=0"])
    assert encodings.names_media([text, wanted], wanted)
    kind, charset = media._content_type(data)
    assert media._content_type(data.upper()) == (kind, charset)
    outcome(media.require_json, {b"content-type": data})
    outcome(lambda: list(TextReader(encoding=charset).read([b"12\n\xe9\n"])))


def _gunzip(chunks, step):
    with patch.object(body, "_STEP_BYTES", step):
        decoder = body._Gunzip()
        steps = [piece for chunk in chunks for piece in decoder.feed(chunk)]
    assert max(map(len, steps), default=0) <= step
    decoder.finish()
    return b"".join(steps)


def _members(stream):
    """What zlib makes of each member in one go, or None."""
    plain = b""
    with suppress(zlib.error):
        while True:
            member = zlib.decompressobj(wbits=31)
            plain += member.decompress(stream)
            if not member.eof:
                break
            if not (stream := member.unused_data):
                return plain
    return None


def gzip_body(data):
    """In chunks and steps of any size it gives what zlib gives at once, and what was compressed comes back."""
    size, step, rest = 1 + sum(data[:1]), 16 + sum(data[1:2]), data[2:]
    plain = outcome(_gunzip, pieces(rest, size), step)
    assert (None if isinstance(plain, Refusal) else plain) == _members(rest)
    stream = b"".join(gzip.compress(part, mtime=0) for part in (rest * 3, b"", rest[:step]))
    assert _gunzip(pieces(stream, size), step) == rest * 3 + rest[:step]


def redis_url(data):
    """Addresses, or a message that repeats nothing of the URL; and any password can be written."""
    text = data.decode(errors="surrogateescape")
    # No file that the input names is opened.
    with patch.object(url, "_check_tls_files", lambda files: None):
        try:
            parsed = url.parse_url(text)
        except CommandError as error:
            message = str(error)
        else:
            message = None
            assert parsed.addresses
            assert all(host and (0 < port < 65536 or text.startswith("unix:")) for host, port in parsed.addresses)
    assert message is None or message.startswith(("--redis: write ", "--redis: its ", "--redis: name ", "--redis: sev"))
    secret = data.decode(errors="replace") or "x"
    written = quote(secret, safe="")
    parsed = url.parse_url(f"redis+sentinel://:{written}@localhost,[::1]:7/main/3?sentinel_password={written}")
    assert parsed.options == {"username": None, "password": secret, "db": 3}
    assert parsed.sentinel_options["password"] == secret
    assert (parsed.addresses, parsed.service) == ([("localhost", 26379), ("::1", 7)], "main")


DURATION_SEEDS = [b"1y2w3d4h5m6s7ms", b"100y", b"90s"]
QUERY_SEEDS = [b"label=a%3D1&label=b=%C3%A9+%22&label=c=&window=5m", b"label=le=1&q=0.5&q=1"]
HEADER_SEEDS = [
    b"gzip;q=0.5, identity; q=0.4, *;q=0, x-gzip",
    b'application/vnd.google.protobuf;encoding="delimited";q=0.6,text/plain;q=0.0',
    b'text/csv; charset="utf-16"',
    b"application/problem+json;charset=cp1251",
]
GZIP_SEEDS = [b"\3\0" + gzip.compress(b"12.5\n" * 40, mtime=0) + gzip.compress(b"7", 0, mtime=0)]
URL_SEEDS = [
    b"redis://user:p%40ss@localhost:6379/2",
    b"rediss+sentinel://localhost,[::1]:26379/main/1?sentinel_password=x&ssl_ca_certs=ca.pem",
    b"redis+cluster://localhost:1,localhost:2/0",
    b"unix:///redis.sock",
]
