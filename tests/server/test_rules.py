import re

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from midstream.model.errors import CommandError
from midstream.model.limits import Limits
from midstream.model.rules import compile_match
from midstream.server.rules_file import read_rules
from tests.support.servers import ok, refused, run_midstream

RULES = """
[[statsd]]
match = "api.{route}.latency"
type = "ms"
name = "api_latency"

[[statsd]]
match = "api.*"
name = "api_other"

[[statsd]]
match = "задержка"
name = "delay"

[[statsd]]
match = "job.run"
type = "ms"
name = "job_ms"

[[sketch]]
match = "api_latency"
algorithm = "log-histogram"
window = false

[[sketch]]
match = "api_*"
expire_after = "1h"
labels = { drop = ["pod"] }
export = { by = ["route"], series = false, quantiles = [0.75] }
"""


@pytest.fixture
def rules(tmp_path):
    def write(text):
        (path := tmp_path / "rules.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return str(path)

    return write


def test_the_first_rule_that_fits_renames_a_line(serve, rules):
    api = serve(rules=rules("\ufeff" + RULES.replace("\n", "\r\n")))
    lines = ["api.pay.latency:5|ms|#route:other,host:a", "api.pay.latency,host=a:7|ms", "api.a.b.latency:1|ms"]
    lines += ["api.pay.latency:1|h", "задержка:3|ms", "job.run:1|c", "job.run:250|ms", "apix:1|c"]
    for _ in range(2):  # The second time, the parser remembers the lines.
        assert ok(api.post("/v1/statsd", content="\n".join(lines))) == {"accepted": 8, "duplicate": False}
    names = [sketch["name"] for sketch in ok(api.get("/v1/sketches"))["sketches"]]
    assert {name: api.count(name) for name in names} == {
        "api_latency": 4,
        "api_other": 4,
        "apix": 2,
        "delay": 2,
        "job.run": 2,
        "job_ms": 2,
    }
    assert api.count("api_latency", label=["route=pay", "host=a"]) == 4
    ok(api.push("api.pay.latency", [1]))
    assert api.count("api.pay.latency") == 1


def test_the_first_rule_that_fits_configures_a_sketch_that_a_write_creates(serve, rules):
    api = serve(rules=rules(RULES))
    ok(api.ingest(*[{"name": name, "values": [1], "labels": {"pod": "p"}} for name in ("api_latency", "api_ms", "db")]))
    ok(api.add("api_errors", 1, labels={"pod": "p"}))
    latency, other, errors = map(api.describe, ("api_latency", "api_ms", "api_errors"))
    assert (latency["algorithm"], latency["window"], latency["expire_after"]) == ("log-histogram", None, None)
    assert other["export"] == {"quantiles": [0.75], "window": "5m", "by": ["route"], "series": False}
    assert (errors["algorithm"], errors["expire_after"], errors["export"]["by"]) == ("morris", "1h", ["route"])
    assert [api.count(name, label="pod=p") for name in ("api_latency", "api_ms", "api_errors", "db")] == [1, 0, 0, 1]
    ok(api.put("/v1/sketches/db", json={}))
    refused(api.put("/v1/sketches/api_ms", json={}), 409, "config_conflict")
    assert api.create("api_mine")["expire_after"] is None
    ok(api.put("/v1/sketches/api_mine", json={}))
    api.delete("/v1/sketches/api_latency")
    ok(api.add("api_latency", 1))  # Its own rule makes no counters, so the next one fits.
    assert api.describe("api_latency")["expire_after"] == "1h"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[[sketch]\n", ["not TOML", "line 1"]),
        ('[[sketch]]\nmatch = "é"'.encode("utf-16"), ["UTF-8"]),
        ('[[sketches]]\nmatch = "a"', ["'sketches'", "[[sketch]]"]),
        ('[sketch]\nmatch = "a"', ["double brackets"]),
        ('[[sketch]]\nmatch = "a"\n[[sketch]]\nepsilon = 0.1', ["[[sketch]] rule 2", "match"]),
        ('[[sketch]]\nmatch = "a*"\nexpire = "1h"', ["rule 1", "'a*'", "'expire'"]),
        ('[[sketch]]\nmatch = "a"\nexpire_after = 60', ["expire_after"]),
        ('[[sketch]]\nmatch = "a"\nwindow = { keep = "30d" }', ["window.keep", "slots"]),
        ('[[sketch]]\nmatch = "a"\nbase = 11', ["no kind", "base"]),
        ('[[sketch]]\nmatch = "a.{x}"', ["match may hold"]),
        ('[[statsd]]\nmatch = "a"', ["[[statsd]] rule 1", "name is required"]),
        ('[[statsd]]\nmatch = "a"\nname = "b c"', ["'b c'"]),
        ('[[statsd]]\nmatch = "a"\nname = "b"\ntype = "g"', ["type", "ms, h, d, c"]),
        ('[[statsd]]\nmatch = "a"\nname = "b"\nlabels = 1', ["'labels'"]),
        ('[[statsd]]\nmatch = "{x}.{x}"\nname = "b"', ["twice"]),
        ('[[statsd]]\nmatch = "{le}"\nname = "b"', ["reserved"]),
        ('[[statsd]]\nmatch = "a.{x"\nname = "b"', ["brace"]),
        ('[[statsd]]\nmatch = "a.{x}*_ms"\nname = "b"', ["where the label ends"]),
        ('[[statsd]]\nmatch = "{x}{y}"\nname = "b"', ["where the label ends"]),
    ],
)
def test_a_bad_file_names_the_rule(rules, text, words):
    with pytest.raises(CommandError) as raised:
        read_rules(rules(text), Limits())
    assert [word for word in words if word not in str(raised.value)] == []


PIECES = st.lists(st.sampled_from(["a", "_", ".", "a.", "*", "{}"]), max_size=7)


@settings(max_examples=300)
@given(PIECES, st.lists(st.text("a_.", max_size=3), min_size=7, max_size=7))
def test_a_pattern_that_never_goes_back_matches_what_one_that_does_would(pieces, fillings):
    match = "".join(f"{{x{at}}}" if piece == "{}" else piece for at, piece in enumerate(pieces))
    assume(not re.search(r"\}[*{]", match))  # That is refused.
    plain = "".join({"*": ".*", "{}": "[^.]+"}.get(piece, re.escape(piece)) for piece in pieces)
    name = "".join(own if piece in ("*", "{}") else piece for piece, own in zip(pieces, fillings, strict=False))
    assert bool(compile_match(match).fullmatch(name)) == bool(re.fullmatch(plain, name))


@pytest.mark.parametrize("match", ["*.*.*.*.*.*.*.*.x", "{a}_{b}_{c}_{d}_{e}_{f}_{g}_x", "*{a}_*{b}_*{c}_*{d}_*x"])
def test_no_name_makes_a_pattern_try_every_way(match):
    """It would take years."""
    assert [compile_match(match).fullmatch(mark * 400) for mark in "._"] == [None, None]


def test_a_missing_file_stops_the_start(tmp_path):
    result = run_midstream("serve", "--port", 0, "--rules", tmp_path / "absent.toml")
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert "absent.toml: No such file" in result.stderr
