from types import SimpleNamespace

import pytest

from audit.__main__ import main
from audit.cases import short_cases
from audit.trials import run_case
from audit.verdicts import broken, chance_of_squares, clopper_pearson
from midstream.sketches import clamped, log_buckets, morris, morris_plus, remedian_bounds, weighted
from midstream.sketches.registry import ALGORITHMS


@pytest.mark.parametrize("name", [*ALGORITHMS, "sentinel", "monte-carlo", "quickselect", "median-of-medians"])
def test_the_short_audit_passes(name, capsys):
    status = main(["--short", "--jobs", "1", "--only", name])
    printed = capsys.readouterr().out
    assert status == 0, printed
    assert {line.split()[0] for line in printed.splitlines() if line.endswith("ok")} & {name, f"median({name})"}


def test_it_exits_with_1_and_says_what_broke(monkeypatch, capsys):
    monkeypatch.delenv("MIDSTREAM_TEST_DATA", raising=False)
    monkeypatch.setattr(log_buckets, "relative_error", lambda scale: 2.0**-scale / 4)
    assert main(["--size", "300", "--trials", "1", "--jobs", "1", "--only", "log-histogram"]) == 1
    assert "missed at δ = 0" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "way", "owner", "bound", "factor"),
    [
        ("kll", "one batch", weighted, "rank_epsilon", 2),
        ("kll", "wide union", weighted, "rank_epsilon", 2),
        ("kll", "lifetime", weighted, "rank_epsilon", 3),
        ("sample", "unequal union", weighted, "rank_epsilon", 3),
        ("remedian", "one batch", remedian_bounds, "random_order_epsilon", 10),
        ("morris", "merged", morris, "register_epsilon", 10),
        ("morris-plus", "unequal union", morris_plus.MorrisPlus, "_epsilon_at", 10),
    ],
)
def test_the_short_audit_sees_an_overstated_bound(name, way, owner, bound, factor, monkeypatch):
    honest = getattr(owner, bound)
    monkeypatch.setattr(owner, bound, lambda *arguments: honest(*arguments) / factor)
    cases = [case for case in short_cases() if case.name == name and case.family != "method"]
    (case,) = [case for case in cases if case.way == way and case.trials > 1]
    # Judged as one among all the others, which share the chance of a false alarm.
    assert broken([run_case(case)] * len(cases))


def test_the_short_audit_sees_a_value_bound_that_is_a_tenth_too_small(monkeypatch):
    # For `clamped` alone, since the width also chooses the scale.
    grid = SimpleNamespace(**vars(log_buckets))
    grid.width = lambda scale: 0.9 * log_buckets.width(scale)
    monkeypatch.setattr(clamped, "log_buckets", grid)
    assert broken([run_case(case) for case in short_cases() if case.way == "closed" and case.trials == 1])


def test_squares_of_normal_errors_are_within_their_bound(rng):
    means = (rng.normal(size=(20_000, 10)) ** 2).mean(axis=1)
    for mean in (0.5, 1.5, 2, 2.5):
        assert (means >= mean).mean() <= chance_of_squares(mean, 10)


def test_the_interval_matches_published_tables():
    assert clopper_pearson(0, 100, 0.025) == pytest.approx((0, 0.0362), abs=1e-4)
    assert clopper_pearson(5, 20, 0.025) == pytest.approx((0.0866, 0.4910), abs=1e-4)
