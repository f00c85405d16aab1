import pytest

from audit.__main__ import main
from audit.verdicts import clopper_pearson
from midstream.sketches import log_buckets, morris, morris_plus, remedian_bounds, weighted
from midstream.sketches.registry import ALGORITHMS

SMALL = ["--size", "3000", "--jobs", "1"]


@pytest.fixture(autouse=True)
def no_traces(monkeypatch):
    monkeypatch.delenv("MIDSTREAM_TEST_DATA", raising=False)


def test_a_short_audit_passes_and_covers_every_algorithm(capsys):
    assert main([*SMALL, "--trials", "8"]) == 0
    rows = {line.split()[0] for line in capsys.readouterr().out.splitlines() if line.endswith("ok")}
    assert rows >= {*ALGORITHMS, "median(sentinel)", "median(monte-carlo)"}


@pytest.mark.parametrize(
    ("name", "owner", "bound"),
    [
        ("kll", weighted, "rank_epsilon"),
        ("log-histogram", log_buckets, "relative_error"),
        ("remedian", remedian_bounds, "random_order_epsilon"),
        ("morris", morris, "register_epsilon"),
        ("morris-plus", morris_plus.MorrisPlus, "_epsilon_at"),
    ],
)
def test_it_fails_on_an_overstated_bound(name, owner, bound, monkeypatch, capsys):
    honest = getattr(owner, bound)
    monkeypatch.setattr(owner, bound, lambda *arguments: honest(*arguments) / 10)
    assert main([*SMALL, "--trials", "25" if name != "log-histogram" else "1", "--only", name]) == 1
    assert "BROKEN" in capsys.readouterr().out


def test_the_interval_matches_published_tables():
    assert clopper_pearson(0, 100, 0.025) == pytest.approx((0, 0.0362), abs=1e-4)
    assert clopper_pearson(5, 20, 0.025) == pytest.approx((0.0866, 0.4910), abs=1e-4)
