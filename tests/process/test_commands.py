"""`midstream push`, `query` and `median`."""

import gzip
import json
import os
import pty
import subprocess
import sys

import numpy as np
import pytest

from tests.server.test_serve import assert_one_line
from tests.support.servers import MIDSTREAM, free_port, ok, run_midstream
from tests.support.truth import TRACES, exact_quantile, rank_error, read_trace, trace_path

pytestmark = pytest.mark.parametrize("make_store", ["memory"], indirect=True)


def said(*arguments, **options):
    result = run_midstream(*arguments, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.parametrize("trace", TRACES)
def test_push_then_query_gives_the_median_of_a_real_trace(api, trace):
    ordered = sorted(value for value, _ in read_trace(trace))
    assert (
        said("push", "t", "--column", "value", trace_path(trace), "--url", api.url)
        == f"stored {len(ordered):,} values in t\n"
    )
    answer = json.loads(said("query", "t", "--json", "--url", api.url))
    assert rank_error(ordered, 0.5, answer["median"]) <= answer["guarantee"]["epsilon"]
    assert answer["lower"] <= exact_quantile(ordered, 0.5) <= answer["upper"]
    assert json.loads(said("median", trace_path(trace), "--column", "VALUE", "--json"))["median"] == exact_quantile(
        ordered, 0.5
    )


def test_answers_read_as_sentences_and_tables(api):
    env = {"MIDSTREAM_URL": api.url}
    ok(api.push("big", [18.15] * 59_900 + [18.2] * 200 + [18.4] * 59_900))
    ok(api.add("c", 1234))
    assert said("query", "big", env=env).endswith(" (18.15 to 18.2207, 99% confidence, 120,000 values)\n")
    api.create("h", algorithm="log-histogram")
    for name in ("h", "k"):
        ok(api.push(name, [1234567.8912345678] * 3))
        assert said("query", name, env=env) == "median 1234567.8912345679 (exact, 3 values)\n"
    ok(api.post("/v1/statsd", content="s:1|c|@0.5"))
    assert said("query", "s", env=env).startswith("count 2 (exact as stored)\nThis takes in sampled StatsD lines")
    assert said("query", "c", env=env) == "count 1,234 (exact)\n"
    result = run_midstream("push", "t", "--label", "host=a\x1b[2J", input="ms\n1\n\n2\n3\n", env=env)
    assert (result.stdout, result.stderr) == ("stored 3 values in t\n", "skipped 1 empty cell\n")
    ok(api.push("t", [9]))
    assert said("query", "t", "-q", 0.999, "--window", "5m", env=env) == "p99.9 9 (exact, 4 values)\n"
    assert said("query", "t", "--label", "host=b", env=env) == "no values\n"
    assert said("query", "t", "--by", "host", env=env).splitlines() == [
        "host        median  interval  values",
        "(none)           9  exact          1",
        "'a\\x1b[2J'       2  exact          3",
        "(all)            2  exact          4",
    ]


def test_a_push_that_fails_partway_says_how_much_was_stored(api):
    result = run_midstream("push", "t", "--url", api.url, input="1\n" * 120_000 + "oops\n")
    assert_one_line(result, "line 120001", "'oops'", "Stored 100,000 values, through line 100000")
    assert api.count("t") == 100_000


def test_failures_are_one_line(serve, tmp_path):
    api = serve(tokens={"read": "r", "write": "w"})
    assert_one_line(run_midstream("push", "t", "--url", api.url, input="1"), "MIDSTREAM_WRITE_TOKEN", "Stored 0")
    env = {"MIDSTREAM_URL": api.url, "MIDSTREAM_READ_TOKEN": "r", "MIDSTREAM_WRITE_TOKEN": "w"}
    said("push", "t", input="1", env=env)
    assert_one_line(run_midstream("query", "u", env=env), "no sketch named u")
    assert_one_line(run_midstream("query", "t", "--url", f"127.0.0.1:{free_port()}"), "cannot reach", "--url")
    assert_one_line(run_midstream("query", "t", "--label", "host"), "name=value")
    assert_one_line(run_midstream("median", tmp_path / "none.csv"), "none.csv", "No such file")
    assert_one_line(run_midstream("median", input=""), "no values")
    assert_one_line(run_midstream("median", "--method", "mean", input="1"), "sentinel")


def test_the_median_of_a_file_by_each_route_through_memory(make_store, tmp_path, rng):
    (path := tmp_path / "values.gz").write_bytes(gzip.compress("\n".join(map(str, rng.permutation(5001))).encode()))
    for options in ([], ["--memory", 100], ["--method", "median-of-medians"]):
        assert said("median", path, *options) == "median 2500 (exact, 5,001 values)\n"
    assert "99% confidence if in random order" in said("median", path, "--method", "remedian")


PEAK = "import resource, sys; from midstream.cli.main import main; main(); print(resource.getrusage(0).ru_maxrss)"


@pytest.mark.skipif(sys.platform != "linux", reason="ru_maxrss is in kilobytes on Linux")
def test_memory_does_not_grow_with_the_input(make_store):
    def peak(lines):
        text = "\n".join(map(str, np.arange(1000).tolist())) + "\n"
        command = [sys.executable, "-c", PEAK, "median", "--memory", "50000"]
        answer, kilobytes = subprocess.check_output(command, input=text * (lines // 1000), text=True).splitlines()
        assert answer.startswith("median 499 ")
        return int(kilobytes)

    assert peak(3_000_000) - peak(300_000) < 10_000  # The larger input is 24,000 as float64.


def test_a_terminal_gets_a_progress_bar(make_store, tmp_path):
    (tmp_path / "values").write_text("1\n" * 200_000)
    terminal, end = pty.openpty()
    result = subprocess.run([*MIDSTREAM, "median", tmp_path / "values"], stdout=subprocess.PIPE, stderr=end, timeout=60)
    os.close(end)
    shown = os.read(terminal, 4096)
    os.close(terminal)
    assert (b"[###" in shown, shown.endswith(b"\r\x1b[K")) == (True, True)
    assert result.stdout == b"median 1 (exact, 200,000 values)\n"
