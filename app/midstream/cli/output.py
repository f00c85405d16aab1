"""Numbers and tables as people read them."""

from collections.abc import Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_DOWN, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from typing import Any


def table(rows: Sequence[Sequence[str]], right: Sequence[int] = ()) -> str:
    """Aligned columns, those in `right` to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join(cell.rjust(widths[at]) if at in right else cell.ljust(widths[at]) for at, cell in enumerate(row))
        for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)


def values(count: int) -> str:
    return f"{count:,} value{'s' * (count != 1)}"


def printable(text: str) -> str:
    """A label's value, without any character that a terminal would obey."""
    return text if text.isprintable() else repr(text)


def confidence(guarantee: Mapping[str, Any]) -> str:
    # In decimal, because 1 − δ in binary can round up to 100%.
    share = Context(prec=30, rounding=ROUND_DOWN).subtract(100, 100 * Decimal(repr(guarantee["delta"])))
    return f"{share.normalize(Context(prec=30)):f}% confidence{_condition(guarantee)}"


def _condition(guarantee: Mapping[str, Any]) -> str:
    conditions = {"random_order": " if in random order", "sender_buckets": " if the sender's buckets are right"}
    return conditions.get(guarantee["assumes"], "")


def estimates(answer: Mapping[str, Any]) -> list[tuple[str, str, str]]:
    """Each number of an answer: its name, its value and its interval."""
    if "quantiles" in answer:
        named = [(_quantile_name(one["q"]), one["value"], one) for one in answer["quantiles"]]
    else:
        name = "median" if "median" in answer else "count"
        named = [(name, answer[name], answer)]
    is_count = bool(named) and named[0][0] == "count"
    return [(name, *_estimate(value, bounds, is_count, answer["guarantee"])) for name, value, bounds in named]


def caveat(answer: Mapping[str, Any]) -> str:
    """A line to put after an answer, if it needs one."""
    if answer["guarantee"].get("sampled"):
        return "\nThis takes in sampled StatsD lines: the bounds cover what was stored, not what the sender left out."
    if answer["guarantee"]["assumes"] == "sender_buckets":
        return (
            "\nThis takes in a sender's own buckets: the bounds are as coarse as those, and assume that they are right."
        )
    return ""


def sentences(answer: Mapping[str, Any]) -> str:
    counter = "median" not in answer and "quantiles" not in answer
    if not answer["count"] and not counter:
        return "no values"
    lines = []
    for name, value, interval in estimates(answer):
        parts = [interval] if interval.startswith("exact") else [interval, confidence(answer["guarantee"])]
        lines.append(f"{name} {value} ({', '.join(parts if counter else [*parts, values(answer['count'])])})")
    return "\n".join(lines) + caveat(answer)


def _quantile_name(q: float) -> str:
    return {0: "minimum", 0.5: "median", 1: "maximum"}.get(q) or f"p{q * 100:.12g}"


def _estimate(
    value: float | None, bounds: Mapping[str, Any], is_count: bool, guarantee: Mapping[str, Any]
) -> tuple[str, str]:
    if value is None:
        return "-", "-"
    lower, upper = bounds["lower"], bounds["upper"]
    if not guarantee["epsilon"]:
        as_stored = guarantee.get("sampled") or guarantee["assumes"] == "sender_buckets"
        return _all_digits(value, is_count), "exact as stored" if as_stored else "exact"
    # A value that was sent is shown as it was. A bucket's bound has 17 digits, of which few mean anything.
    digits = 6 if upper is None or lower == upper else _digits_to_tell_apart(lower, upper)

    def shown(number: float, rounding: str) -> str:
        exact = Decimal(repr(number))
        if is_count:
            return f"{int(exact.to_integral_value(rounding)):,}"
        if lower == upper or len(exact.normalize().as_tuple().digits) < 15:
            return _all_digits(number, False)
        return _all_digits(float(Context(prec=digits, rounding=rounding).plus(exact)), False)

    # Rounded outwards, so that the interval still holds what it held.
    if upper is None:
        return shown(value, ROUND_HALF_EVEN), f"at least {shown(lower, ROUND_FLOOR)}"
    return shown(value, ROUND_HALF_EVEN), f"{shown(lower, ROUND_FLOOR)} to {shown(upper, ROUND_CEILING)}"


def _all_digits(number: float, is_count: bool) -> str:
    """As many as it takes to read the same number back."""
    return (f"{number:,}" if is_count else repr(number)).removesuffix(".0")


def _digits_to_tell_apart(lower: float, upper: float) -> int:
    size, gap = Decimal(max(abs(lower), abs(upper))), Decimal(upper) - Decimal(lower)
    return max(6, size.adjusted() - gap.adjusted() + 2)
