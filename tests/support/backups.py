"""Running `dump` and `restore` in the test's own process, and making and sending uploads by hand."""

import io
import zlib
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import NamedTuple

import numpy as np
import redis

from midstream.cli.backups.admin import Admin
from midstream.cli.main import main
from midstream.model.config import make_config
from midstream.model.labels import encode_labels
from midstream.model.limits import Limits
from midstream.server.settings import Settings
from midstream.sketches.codec import sized
from midstream.stores.base import Series
from midstream.stores.memory import MemoryStore
from midstream.stores.snapshot_format import MAGIC, VERSION, Head, as_file, encode_head, encode_series
from tests.support.servers import START, in_thread, ok

SLOT = START // 60_000
UPLOAD = "a" * 32


class Ran(NamedTuple):
    status: int
    output: str
    errors: str


def command(verb, path, api, *flags):
    with redirect_stdout(io.StringIO()) as output, redirect_stderr(io.StringIO()) as errors:
        status = main([verb, str(path), "--url", api.url, *flags])
    return Ran(status, output.getvalue(), errors.getvalue())


def succeed(*arguments):
    ran = command(*arguments)
    assert (ran.status, ran.errors) == (0, "")
    return ran.output


def fail(ran, *words):
    assert ran.status == 1
    for word in words:
        assert word in ran.errors


def in_memory(clock, **limits):
    limits = Limits(**limits)
    return in_thread(Settings(port=0, limits=limits), MemoryStore(limits, clock, np.random.default_rng(2)))


@contextmanager
def before_each(monkeypatch, verb, action):
    """Calls `action` with the number of each request that a command makes to that route, and its arguments."""
    real, made = getattr(Admin, verb), []

    def request(admin, *arguments):
        made.append(arguments)
        action(len(made), *arguments)
        return real(admin, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Admin, verb, request)
        yield made


def names(api):
    return [sketch["name"] for sketch in ok(api.get("/v1/sketches"))["sketches"]]


def answers(api):
    """All that the service says of its data, but for the bytes, which depend on the store."""
    found = {}
    for sketch in ok(api.get("/v1/sketches"))["sketches"]:
        name, question = sketch["name"], "count" if sketch["kind"] == "counter" else "quantiles"
        del sketch["bytes"]
        found[name] = [sketch, api.ask(name, question, by="host")]
        if sketch["window"]:
            found[name] += [api.ask(name, "history", by="host"), api.ask(name, question, by="host", window="1m")]
    return found, sorted(api.get("/metrics/sketches").text.splitlines())


def filled(values, **fields):
    sketch = make_config(fields, Limits()).blank(np.random.default_rng(3))
    sketch.add(values) if sketch.kind == "counter" else sketch.update(values)
    return sketch


def series(host="a", slots=(SLOT,), values=(1, 2, 3), written=START, **changes):
    """Of a default `kll` sketch, encoded."""
    fields = {"count": len(values) * len(slots), "total": float(sum(values) * len(slots)), "lifetime": None}
    fields["slots"] = tuple((slot, filled(values)) for slot in slots)
    labels = changes.pop("labels", encode_labels((("host", host),)))
    return encode_series(labels, Series((), **fields | changes), written)


def table(*own, name="t", keys=(), fields=None, **changes):
    head = Head(name, make_config(fields or {}, Limits()), START, 0, 0, 0, len(own), len(keys))._replace(**changes)
    return b"".join([encode_head(head), *own, *map(sized, keys)])


def snapshot(path, *tables):
    path.write_bytes(b"".join(as_file(tables)))
    return path


def upload_of(table):
    data = MAGIC + bytes((VERSION,)) + table
    return data + zlib.crc32(data).to_bytes(4, "little")


def send(api, data, offset=0, length=None, upload=UPLOAD, name="t"):
    piece = data[offset:][:length]
    return api.post(f"/v1/sketches/{name}/restore", params={"upload": upload, "offset": offset}, content=piece)


def holds_nothing(api):
    """Staged or not."""
    if isinstance(api.store, MemoryStore):
        return api.store._usage.memory == api.store._usage.series == 0
    with redis.Redis.from_url(f"redis://{api.store._link.description}", protocol=2) as client:
        return client.keys() == []
