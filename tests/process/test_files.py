"""`midstream median` and `push` on tables with labels and times, and on pipes that go on."""

import json
import signal
import subprocess
from collections import defaultdict
from contextlib import contextmanager

import pytest

from tests.process.test_commands import said
from tests.server.test_serve import assert_one_line
from tests.support.servers import MIDSTREAM, START, eventually, ok, run_midstream
from tests.support.truth import exact_quantile, read_trace, trace_path

pytestmark = pytest.mark.parametrize("make_store", ["memory"], indirect=True)


def quantiles_by_label(answer):
    return {group["labels"]["label"]: [one["value"] for one in group["quantiles"]] for group in answer["groups"]}


def truth_by_label(pairs, qs):
    groups = defaultdict(list)
    for value, label in sorted(pairs):
        groups[label].append(value)
    return {label: [exact_quantile(ordered, q) for q in qs] for label, ordered in groups.items()}


def test_a_real_trace_gives_quantiles_by_label_offline_and_pushed(api):
    path, pairs = trace_path("rpc_spans.csv"), read_trace("rpc_spans.csv")
    truth = truth_by_label(pairs, [0.5, 0.99])
    answer = json.loads(said("median", path, "--column", "value", "--by", "label", "-q", 0.5, "-q", 0.99, "--json"))
    assert quantiles_by_label(answer) == truth
    result = run_midstream("push", "t", path, "--label-column", "label", "--time-column", "timestamp", "--url", api.url)
    assert "reading column 2 ('value')" in result.stderr
    assert f"{len(pairs):,} values came too late" in result.stderr
    pushed = quantiles_by_label(api.ask("t", "quantiles", q=[0.5, 0.99], by="label"))
    assert pushed == {label: pytest.approx(values, rel=0.0055) for label, values in truth.items()}


@pytest.mark.parametrize("options", [[], ["--memory", 3000]])
def test_quantiles_by_group_are_exact_in_memory_and_in_passes(make_store, rng, options):
    pairs = list(zip(rng.normal(size=270_001).round(5).tolist(), rng.choice(list("abc"), 270_001), strict=True))
    text = "label,ms\n" + "".join(f"{label},{value}\n" for value, label in pairs)
    qs = [0, 0.1, 0.5, 0.999, 1]
    answer = json.loads(said("median", "--by", "label", "--json", *(f"-q{q}" for q in qs), *options, input=text))
    assert quantiles_by_label(answer) == truth_by_label(pairs, qs)
    ordered = sorted(value for value, _ in pairs)
    assert [one["value"] for one in answer["quantiles"]] == [exact_quantile(ordered, q) for q in qs]


def test_the_table_and_what_is_said_beside_it(make_store):
    result = run_midstream("median", "--by", "1", "--skip", "-", input="host,took\na\x1b,1s\n,2ms\nb,-\n,3ms\n")
    assert result.stdout.splitlines() == [
        "host     median  values",
        "(none)        2       2",
        "'a\\x1b'    1000       1",
        "(all)         3       3",
    ]
    assert [line.split(";")[0] for line in result.stderr.splitlines()] == [
        "reading column 2 ('took')",
        "skipped 1 cell by --skip",
        "durations are in ms",
    ]
    assert "Caf\\xe9" in said("median", "--by", "a", input="a,ms\nCafé,1\n", env={"PYTHONIOENCODING": "ascii"})
    assert_one_line(run_midstream("median", "-q", 99, input="1"), "0.99")
    assert_one_line(run_midstream("median", "-q", 0.9, "--method", "sample", input="1"), "--method")


def test_rows_land_in_the_slot_of_their_own_time(api):
    api.create("t", window={"slot": "1s", "keep": "1m"})
    rows = [(START - 1, 1), (START - 1000, 2), (START - 1001, 3), (START - 120_000, 4)]
    text = "".join(json.dumps({"at": time, "ms": value, "tags": {"le": "x"}}) + "\n" for time, value in rows)
    flags = ["--column", "ms", "--time-column", "at", "--label-column", "tags.le", "--label", "run=7", "--url", api.url]
    result = run_midstream("push", "t", *flags, input=text)
    assert (result.stdout, "1 value came too late" in result.stderr) == ("stored 4 values in t\n", True)
    counts = [api.count("t", **{"from": START // 1000 - back, "to": START // 1000 - back + 1}) for back in (2, 1, 0)]
    assert counts == [1, 2, 0]
    assert api.count("t", label=["run=7", "tags_le=x"]) == 4


def test_rows_that_the_server_refuses_are_named_and_counted(serve):
    api = serve(max_series=2)
    flags = ["--column", "ms", "--label-column", "a", "--url", api.url]
    result = run_midstream("push", "t", *flags, input="a,ms\nx,1\ny,2\nz,3\nx,4\nz,5\n")
    assert_one_line(result, "2 values from line 4 on", "--max-series", "Stored 3 values")
    assert api.count("t") == 3
    result = run_midstream("push", "t", *flags, "--time-column", "t", input="a,ms,t\nx,1,4444444444\n")
    assert_one_line(result, "line 2: time is more than an hour after", "Stored 0 values")
    assert_one_line(run_midstream("push", "t", *flags, "--label", "a=b", input="a,ms\nx,1\n"), "the label a")


@contextmanager
def pushing(api, *flags):
    command = [*MIDSTREAM, "push", "t", "--url", api.url, *flags]
    # A test run in the background ignores SIGINT, and so would its child.
    heed = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, bufsize=0, preexec_fn=heed) as child:
        try:
            yield child
        finally:
            child.kill()


@pytest.mark.parametrize(("number", "writer_ends"), [(signal.SIGINT, True), (signal.SIGTERM, False)])
def test_a_slow_pipe_is_sent_as_it_goes_and_on_interrupt(api, number, writer_ends):
    ok(api.push("t", [0]))
    with pushing(api) as child:
        written = []
        # It never falls silent, and stays far below a batch.
        eventually(lambda: written.append(child.stdin.write(b"1\n")) or api.count("t") > 1)
        child.stdin.write(b"2\n3\n45")
        child.send_signal(number)
        if writer_ends:
            child.stdin.close()
        assert child.wait(30) == 1
        assert f"interrupted. Stored {len(written) + 2:,} values" in child.stderr.read().decode()
    assert api.count("t") == len(written) + 3
    assert api.ask("t", "quantiles", q=1)["quantiles"][0]["value"] == 3


def test_an_interrupt_names_the_rows_that_were_held_back(api):
    ok(api.push("t", [0]))
    with pushing(api) as child:
        child.stdin.write(b"op,ms\n" + b"select,5\ninsert,7\n" * 50 + b"count,9\n")
        eventually(lambda: api.count("t") == 101)
        child.send_signal(signal.SIGINT)
        assert child.wait(30) == 1
        assert "through line 101; the rows from line 102 on were held back: 'count'" in child.stderr.read().decode()


def test_a_field_that_a_slow_pipe_has_not_shown_is_named(api):
    ok(api.push("t", [0]))
    with pushing(api, "--column", "ms", "--label-column", "err") as child:
        child.stdin.write(b'{"ms":1}\n')
        eventually(lambda: api.count("t") == 2)
        _, errors = child.communicate(b'{"ms":2,"err":"x"}\n', 30)
    assert (child.returncode, api.count("t", label="err=x")) == (0, 1)
    assert b"no line so far has the field 'err'" in errors
