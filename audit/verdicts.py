"""Judging results, and printing them."""

from collections import defaultdict
from collections.abc import Sequence

from audit.trials import Result
from midstream.cli.output import table
from midstream.sketches.binomial import binomial_pmf, last_that_holds

# The chance that the audit as a whole blames a sound guarantee.
_FALSE_ALARM = 0.001


def clopper_pearson(failures: int, trials: int, outside: float) -> tuple[float, float]:
    """The failure rates that could have given this count, leaving `outside` on each side."""
    lower = last_that_holds(lambda p: binomial_pmf(trials, p)[failures:].sum() <= outside, 0.0, 1.0, 30)
    upper = last_that_holds(lambda p: binomial_pmf(trials, p)[: failures + 1].sum() <= outside, 1.0, 0.0, 30)
    return lower, upper


def broken(results: Sequence[Result]) -> list[Result]:
    """Each case is judged alone, so that sound ones cannot hide another."""
    checks = sum(len(result.failures) for result in results)
    return [
        result
        for result in results
        if result.violations
        or (
            result.promised and binomial_pmf(result.trials, result.delta)[result.failed :].sum() < _FALSE_ALARM / checks
        )
    ]


def report(results: Sequence[Result], by_order: bool) -> str:
    """A row for each setting. The failure rate is that of its worst case, and the errors are the largest."""
    groups: dict[tuple[str, ...], list[Result]] = defaultdict(list)
    for result in results:
        case = result.case
        inputs = case.order if by_order else "all" if result.promised else "not in random order"
        groups[case.name if case.family != "method" else f"median({case.name})", case.setting, inputs].append(result)
    faulty = {id(result) for result in broken(results)}
    rows = [("", "setting", "inputs", "runs", "stated ε", "stated δ", "worst error", "failure rate (95%)", "")]
    for key, group in groups.items():
        worst = max(group, key=lambda result: result.failed)
        lower, upper = clopper_pearson(worst.failed, worst.trials, 0.025)
        figures = [f"{max(getattr(result, name) for result in group):.3g}" for name in ("epsilon", "delta", "error")]
        verdict = "BROKEN" if faulty & set(map(id, group)) else "ok" if worst.promised else "no promise"
        rate = f"{worst.failed / worst.trials:.3f} ({lower:.3f} to {upper:.3f})"
        rows.append((*key, f"{sum(result.trials for result in group):,}", *figures, rate, verdict))
    return table(rows, [3, 4, 5, 6])
