"""Judging results, and printing them."""

import math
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


def broken(results: Sequence[Result]) -> list[tuple[Result, str]]:
    """The cases that broke a promise, and how. Each is judged alone, so that sound ones cannot hide another."""
    # Each of the two kinds of test has half of the chance, which it shares out evenly.
    least_for_misses = _FALSE_ALARM / 2 / sum(len(result.failures) for result in results)
    least_for_squares = _FALSE_ALARM / 2 / max(1, sum(len(result.squares) for result in results))
    found = []
    for result in results:
        trials, faults = result.case.trials, [f"{fault} ({times}×)" for fault, times in result.violations.items()]
        for (question, kind), misses in result.failures.items() if result.promised else ():
            if misses and binomial_pmf(trials, result.deltas[question])[misses:].sum() < least_for_misses:
                faults.append(f"the {kind} of {question} missed in {misses} runs")
        for squares in result.squares.values():
            if chance_of_squares(sum(squares) / trials, trials) < least_for_squares:
                faults.append(f"rank errors vary {sum(squares) / trials:.1f} times as much as ε allows")
        if faults:
            found.append((result, "; ".join(faults[:3])))
    return found


def chance_of_squares(mean: float, trials: int) -> float:
    """A bound on the chance of so high a mean of z² over independent trials, if E exp(λz) ≤ exp(λ²/2) in each.

    Then E exp(s·z²/2) ≤ 1/√(1 − s), also for a mean of several z² by Jensen's inequality, and Chernoff's method does
    the rest. It sees an ε that is two or three times too small, which may still miss less often than δ.
    """
    return math.exp(-trials * (mean - 1 - math.log(mean)) / 2) if mean > 1 else 1.0


def report(results: Sequence[Result], by_order: bool) -> str:
    """A row for each setting. The failure rate is that of the case that failed most, and the rest are the largest."""
    groups: dict[tuple[str, ...], list[Result]] = defaultdict(list)
    for result in results:
        case = result.case
        inputs = case.order if by_order else "all" if result.promised else "not in random order"
        groups[case.name if case.family != "method" else f"median({case.name})", case.setting, inputs].append(result)
    faulty = {result.case for result, _ in broken(results)}
    figures = ("runs", "stated ε", "stated δ", "worst error", "variance used", "value bound used")
    rows = [("", "setting", "inputs", *figures, "failure rate (95%)", "")]
    for key, group in groups.items():
        worst = max(group, key=lambda result: (result.failed, result.case.trials))
        trials = worst.case.trials
        lower, upper = clopper_pearson(worst.failed, trials, 0.025)
        largest = [f"{max(getattr(result, name) for result in group):.3g}" for name in ("epsilon", "delta", "error")]
        most_trials = max(result.case.trials for result in group)
        variances = [sum(own) / most_trials for one in group for own in one.squares.values() if len(own) == most_trials]
        values = [result.value_share for result in group if result.value_share is not None]
        used = [f"{max(shares):.2f}" if shares else "" for shares in (variances, values)]
        verdict = "BROKEN" if faulty & {result.case for result in group} else "ok" if worst.promised else "no promise"
        rate = f"{worst.failed / trials:.3f} ({lower:.3f} to {upper:.3f})"
        rows.append((*key, f"{sum(result.case.trials for result in group):,}", *largest, *used, rate, verdict))
    return table(rows, [3, 4, 5, 6, 7, 8])
