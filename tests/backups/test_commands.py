"""`midstream dump` and `midstream restore` as their user meets them."""

import os
import pty
import signal
import subprocess
import sys

import httpx
import pytest

from midstream.cli.backups import admin, restoring
from midstream.stores.base import Series
from midstream.stores.snapshot_format import encode_series
from tests.process.test_snapshot import serving
from tests.support.backups import (
    SLOT,
    before_each,
    command,
    fail,
    filled,
    holds_nothing,
    in_memory,
    names,
    series,
    snapshot,
    succeed,
    table,
)
from tests.support.servers import MIDSTREAM, START, Api, free_port, ok

only_memory = pytest.mark.parametrize("make_store", ["memory"], indirect=True)


@pytest.fixture
def file(tmp_path):
    return snapshot(tmp_path / "file", *[table(series("a"), series("b"), name=name) for name in ("a1", "a2", "b")])


def test_a_sketch_that_exists_is_named_and_left_and_the_others_are_restored(api, file):
    ok(api.push("a2", [9]))
    fail(command("restore", file, api), "a2 exists", "restored 2 of 3 sketches")
    assert [api.count(name) for name in names(api)] == [6, 1, 6]


@only_memory
def test_a_prefix_picks_sketches(api, file, clock):
    assert succeed("restore", file, api, "--prefix", "a") == f"restored 2 sketches from {file}\n"
    assert succeed("dump", file, api, "--prefix", "a2") == f"dumped 1 sketch with 2 series to {file}\n"
    with serving(file, clock) as opened:
        assert names(opened) == ["a2"]


@only_memory
def test_a_dump_has_more_sketches_than_one_page_of_the_list(api, tmp_path):
    succeed("restore", snapshot(tmp_path / "file", *[table(name=f"t{n}") for n in range(101)]), api)
    assert "101 sketches" in succeed("dump", tmp_path / "file", api)


LARGE = {"epsilon": 0.004, "window": {"keep": "2h"}}
SLOTS = tuple((slot, filled(range(500), **LARGE)) for slot in range(SLOT - 5, SLOT))
OWN = [
    encode_series(b'{"host":"%s"}' % (host * 20), Series((), 2500, 0.0, None, SLOTS), START)
    for host in (b"a", b"b", b"c")
]
BIG = table(*OWN, name="big", keys=[bytes(40)] * 2, fields=LARGE)


@pytest.mark.parametrize(
    ("flag", "limit"),
    [
        ("max_series", 2),
        ("max_sketches", 1),
        ("max_slots", 119),
        ("max_state_bytes", 30_000),
        ("max_label_bytes", 19),
        ("max_labels", 0),
        ("max_keys", 1),
    ],
)
def test_each_cap_holds_and_is_named(serve, tmp_path, flag, limit):
    small = table(name="small", fields={"algorithm": "exact", "window": None})
    api = serve(**{flag: limit})
    ran = command("restore", snapshot(tmp_path / "file", small, BIG), api)
    fail(ran, "big was not restored", f"--{flag.replace('_', '-')}", "restored 1 of 2")
    assert names(api) == ["small"]
    api.delete("/v1/sketches/small")
    assert holds_nothing(api)


@pytest.mark.parametrize(("flag", "limit"), [("max_total_series", 3), ("max_memory_bytes", 60_000)])
def test_the_caps_of_the_memory_store_hold_and_are_named(tmp_path, clock, flag, limit):
    with in_memory(clock, **{flag: limit}, max_body_bytes=10_000) as api:
        ok(api.push("first", [1]))
        ran = command("restore", snapshot(tmp_path / "file", BIG, table(series(), name="later")), api)
        fail(ran, "big was not restored", f"--{flag.replace('_', '-')}")
        assert names(api) == ["first", "later"]


@only_memory
def test_a_damaged_file_restores_nothing(api, file):
    data = file.read_bytes()
    for damaged in (data[:-50], data[:-50] + b"?" + data[-49:], b"", b"notes", data + b"\n"):
        file.write_bytes(damaged)
        fail(command("restore", file, api), "cannot use", "Nothing was restored")
    fail(command("restore", snapshot(file, table(series()), table(series(), name="u")[:-1]), api), "ends too early")
    assert holds_nothing(api)


@only_memory
def test_a_name_in_a_file_reaches_neither_a_route_nor_the_terminal(api, file):
    ran = command("restore", snapshot(file, table(name="../x\x1b[2J"), table()), api)
    fail(ran, "was not restored", "restored 1 of 2")
    assert "\x1b" not in ran.errors


def test_a_restore_that_is_stopped_leaves_no_half_sketch_and_can_be_run_again(api, file, monkeypatch):
    def stop(_, name, upload, offset, piece):
        if name == "a2" and offset:
            raise KeyboardInterrupt

    monkeypatch.setattr(restoring, "_PIECE_BYTES", 400)
    with before_each(monkeypatch, "restore", stop):
        fail(command("restore", file, api), "interrupted", "Restored 1 of 3", "run it again")
    assert names(api) == ["a1"]
    fail(command("restore", file, api), "a1 exists")
    assert [api.count(name) for name in names(api)] == [6, 6, 6]


def test_an_upload_that_the_service_loses_starts_again_but_not_for_ever(api, file, clock, monkeypatch):
    def lose(_, name, upload, offset, piece):
        if offset and (name == "a2" or len(made) == 2):
            clock.advance(301)
            api.maintain()

    monkeypatch.setattr(restoring, "_PIECE_BYTES", 400)
    with before_each(monkeypatch, "restore", lose) as made:
        fail(command("restore", file, api), "kept losing what it had of a2")
    assert [api.count(name) for name in names(api)] == [6]


@only_memory
def test_both_need_the_admin_token(serve, file, monkeypatch):
    api, before = serve(tokens={"read": "r", "admin": "a"}), file.read_bytes()
    for verb in ("restore", "dump"):
        monkeypatch.delenv("MIDSTREAM_ADMIN_TOKEN", raising=False)
        fail(command(verb, file, api), "MIDSTREAM_ADMIN_TOKEN")
        monkeypatch.setenv("MIDSTREAM_ADMIN_TOKEN", "r")
        fail(command(verb, file, api), "needs the admin token")
        assert file.read_bytes() == before
        monkeypatch.setenv("MIDSTREAM_ADMIN_TOKEN", "a")
        succeed(verb, file, api)


@only_memory
def test_a_dump_that_is_told_to_stop_leaves_the_old_file_and_no_other(api, file, monkeypatch):
    succeed("restore", file, api)
    ok(api.push("a1", [1]))
    before = file.read_bytes()
    with before_each(monkeypatch, "dump", lambda number, *_: number == 3 and signal.raise_signal(signal.SIGTERM)):
        assert command("dump", file, api).status == 130
    assert (list(file.parent.iterdir()), file.read_bytes()) == ([file], before)


@only_memory
def test_a_proxy_that_drops_the_cursor_does_not_cut_a_dump_short(api, file, monkeypatch):
    ok(api.push("t", [1]))
    real = httpx.Client.request

    def stripped(*arguments, **options):
        response = real(*arguments, **options)
        response.headers.pop("Midstream-Next", None)
        return response

    monkeypatch.setattr(httpx.Client, "request", stripped)
    fail(command("dump", file, api), "Midstream-Next is missing", "was not written")


@only_memory
def test_a_dump_keeps_a_link_and_the_files_mode(api, file):
    file.chmod(0o600)
    (link := file.with_name("link")).symlink_to(file)
    succeed("dump", link, api)
    assert (link.is_symlink(), file.stat().st_mode & 0o777, file.stat().st_size) == (True, 0o600, 42)


@only_memory
def test_files_and_servers_that_cannot_be_used(api, file, tmp_path, clock, monkeypatch):
    os.mkfifo(tmp_path / "pipe")
    monkeypatch.setattr(admin, "_FIRST_SECONDS", 0)
    for verb in ("dump", "restore"):
        fail(command(verb, tmp_path / "no/file", api), "No such file")
        for path in (tmp_path, tmp_path / "pipe", "-"):
            fail(command(verb, path, api), "regular file")
        with Api(f"http://127.0.0.1:{free_port()}") as nobody:
            fail(command(verb, file, nobody), "cannot reach")
    with serving(file, clock):
        fail(command("dump", file, api), "--snapshot of a running server")


def test_other_commands_do_not_pay_for_their_imports():
    program = "import sys, midstream.cli.main; print({'numpy', 'httpx'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"


@only_memory
@pytest.mark.parametrize(("verb", "shown"), [("dump", b"\rdumping sketch 1 of 1"), ("restore", b"\rchecking")])
def test_a_terminal_is_shown_progress(api, file, verb, shown):
    ok(api.push("t", [1]))
    ours, theirs = pty.openpty()
    subprocess.run([*MIDSTREAM, verb, file, "--url", api.url], stderr=theirs, check=True, timeout=60)
    text = os.read(ours, 10_000)
    os.close(ours), os.close(theirs)
    assert text.startswith(shown)
    assert text.endswith(b"\r\x1b[K")
