"""`midstream query` over a span of time, and `midstream refusals`."""

import json

import pytest

from midstream.cli.main import main
from tests.support.servers import START, ok

pytestmark = pytest.mark.parametrize("make_store", ["memory"], indirect=True)


@pytest.fixture
def said(api, capsys):
    def run(*words, status=0):
        assert main([*map(str, words), "--url", api.url]) == status
        return capsys.readouterr()[status].splitlines()

    return run


def test_a_span_says_what_it_covers_and_steps_make_a_table(api, clock, said):
    for minute in (0, 1, 11):
        clock.now = START + minute * 60_000
        ok(api.push("t", [minute], labels={"host": "ab"[minute > 1]}))
        ok(api.add("c", 1000))
    clock.advance(600)
    assert said("query", "t", "-q", 1, "--from", "2026-12-20T11:00:30+01:00", "--to", START // 1000 + 90) == [
        "maximum 1 (exact, 2 values)",
        "This covers 2026-12-20T10:00:00Z to 2026-12-20T10:02:00Z.",
    ]
    span = "--from", "2026-12-20T10:00:00Z", "--to", "2026-12-20T10:20:00Z", "--step", "10m"
    assert said("query", "t", *span, "--by", "host")[:-1] == [
        "host   from                  to                    median  interval  values",
        "a      2026-12-20T10:00:00Z  2026-12-20T10:10:00Z       0  exact          2",
        "a      2026-12-20T10:10:00Z  2026-12-20T10:20:00Z       -  -              0",
        "b      2026-12-20T10:00:00Z  2026-12-20T10:10:00Z       -  -              0",
        "b      2026-12-20T10:10:00Z  2026-12-20T10:20:00Z      11  exact          1",
        "(all)  2026-12-20T10:00:00Z  2026-12-20T10:10:00Z       0  exact          2",
        "(all)  2026-12-20T10:10:00Z  2026-12-20T10:20:00Z      11  exact          1",
    ]
    assert [line.split()[2] for line in said("query", "c", *span)[:3]] == ["count", "2,000", "1,000"]
    assert "RFC 3339" in said("query", "t", "--from", "yesterday", status=1)[0]


def test_one_inexact_or_sampled_step_earns_the_table_its_notes(api, clock, said):
    ok(api.post("/v1/statsd", content="t:1|ms|@0.5"))
    ok(api.push("t", range(100_000)))
    clock.advance(60)
    ok(api.push("t", [1]))
    *_, confidence, caveat = said("query", "t", "--window", "2m", "--step", "1m")
    assert ("holds with 99% confidence" in confidence, "sampled StatsD lines" in caveat) == (True, True)


def test_refusals_are_a_table_that_a_terminal_will_not_obey(api, said):
    assert said("refusals") == ["no refusals"]
    ok(api.post("/v1/statsd", content="job:1|c"))
    ok(api.post("/v1/statsd", content="job:2|ms|#a:\x1b[2J\n\x1b[2J"))
    titles, *rows = said("refusals")
    assert titles.split() == ["last", "count", "sketch", "source", "code", "detail"]
    assert sorted(row.split()[1:5] for row in rows) == [
        ["1", "-", "statsd", "bad_line"],
        ["1", "job", "statsd", "wrong_kind"],
    ]
    assert all(row.isprintable() for row in rows)
    assert json.loads(said("refusals", "--json")[0]) == ok(api.get("/v1/refusals"))
