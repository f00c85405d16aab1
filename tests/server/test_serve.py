"""`midstream serve` as a process."""

import sys

import pytest

from midstream.cli.tuning import choose_sort
from tests.support.servers import Replica, ok, refused, run_midstream


def assert_one_line(result, *words):
    assert result.returncode != 0
    assert len(result.stderr.splitlines()) == 1, result.stderr
    for word in words:
        assert word in result.stderr


def test_flags_win_over_the_environment_and_sigterm_is_a_clean_stop(tmp_path):
    env = {"MIDSTREAM_MAX_VALUES": "1", "MIDSTREAM_NO_AUTO_CREATE": "true"}
    with Replica(tmp_path, "--max-values", 2, env=env) as replica:
        refused(replica.api.push("t", [1]), 404, "unknown_sketch")
        replica.api.create("t")
        ok(replica.api.push("t", [1, 2]))
        refused(replica.api.push("t", [1, 2, 3]), 413, "too_large")
        assert_one_line(run_midstream("serve", "--port", replica.port), str(replica.port), "in use")
        assert replica.stop() == 0
        lines = [line.split(" ", 3)[3] for line in replica.output().splitlines()]
        refusals = [f"Refused ({code}, 1 so far) from http for t" for code in ("unknown_sketch", "too_large")]
    assert [line.partition(": ")[0] for line in lines] == [f"Listening on {replica.url}", *refusals, "Stopped"]


@pytest.mark.parametrize(
    ("flags", "env", "word"),
    [
        (["--port", "70000"], {}, "--port"),
        (["--max-series", "0"], {}, "--max-series"),
        (["--snapshot", ""], {}, "--snapshot"),
        (["--snapshot-interval", "soon"], {}, "--snapshot-interval"),
        (["--workers", "4"], {}, "--workers"),
        ([], {"MIDSTREAM_PORT": "http"}, "MIDSTREAM_PORT"),
        ([], {"MIDSTREAM_NO_AUTO_CREATE": "maybe"}, "MIDSTREAM_NO_AUTO_CREATE"),
        ([], {"MIDSTREAM_LOG_LEVEL": "loud"}, "MIDSTREAM_LOG_LEVEL"),
    ],
)
def test_a_wrong_setting_is_one_line(flags, env, word):
    assert_one_line(run_midstream("serve", *flags, env=env), word)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory_stops_growing_on_the_way_to_a_hundred_million_values(tmp_path, rng):
    body = rng.lognormal(size=100_000).tobytes()
    with Replica(tmp_path) as replica:
        replica.api.create("t", window={"slot": "1000d", "keep": "1000d"})

        def resident_after(requests):
            for _ in range(requests):
                headers = {"Content-Type": "application/octet-stream"}
                ok(replica.api.post("/v1/sketches/t/values", content=body, headers=headers))
            return replica.resident_bytes()

        early, late = resident_after(100), resident_after(900)
        assert replica.api.count("t") == 10**8
        assert replica.api.describe("t")["bytes"] <= 28_000
        assert late - early < 4 * 2**20  # The 720 MB sent in between left nothing behind but the allocator's slack.


def test_the_avx_512_sort_is_turned_off_on_zen_4_alone_and_never_over_a_users_choice():
    def chosen(family=25, flags="avx2 avx512f", numpy="2.4.6", **environment):
        choose_sort(environment, f"vendor_id\t: AuthenticAMD\ncpu family\t: {family}\nflags\t: {flags}", numpy)
        return environment.get("NPY_DISABLE_CPU_FEATURES")

    assert "X86_V4" in chosen()
    assert [chosen(family=26), chosen(flags="avx2"), chosen(numpy="2.3.1")] == [None] * 3
    assert chosen(NPY_DISABLE_CPU_FEATURES="") == ""
