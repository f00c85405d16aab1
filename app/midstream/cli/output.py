"""Numbers and tables as people read them."""

from collections.abc import Mapping, Sequence
from decimal import ROUND_DOWN, Context, Decimal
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
    assumption = " if in random order" if guarantee["assumes"] == "random_order" else ""
    return f"{share.normalize(Context(prec=30)):f}% confidence{assumption}"


def estimates(answer: Mapping[str, Any]) -> list[tuple[str, str, str]]:
    """Each number of an answer: its name, its value and its interval."""
    if "quantiles" in answer:
        named = [(_quantile_name(one["q"]), one["value"], one) for one in answer["quantiles"]]
    else:
        name = "median" if "median" in answer else "count"
        named = [(name, answer[name], answer)]
    # A rank answer is a value that was sent, and is shown as it was.
    style = ",.0f" if named and named[0][0] == "count" else ".15g" if answer["guarantee"]["error"] == "rank" else ".6g"
    return [(name, *_estimate(value, bounds, style, answer["guarantee"]["epsilon"])) for name, value, bounds in named]


def sentences(answer: Mapping[str, Any]) -> str:
    counter = "median" not in answer and "quantiles" not in answer
    if not answer["count"] and not counter:
        return "no values"
    lines = []
    for name, value, interval in estimates(answer):
        parts = [interval] if interval == "exact" else [interval, confidence(answer["guarantee"])]
        lines.append(f"{name} {value} ({', '.join(parts if counter else [*parts, values(answer['count'])])})")
    return "\n".join(lines)


def _quantile_name(q: float) -> str:
    return {0: "minimum", 0.5: "median", 1: "maximum"}.get(q) or f"p{q * 100:.12g}"


def _estimate(value: float | None, bounds: Mapping[str, Any], style: str, epsilon: float) -> tuple[str, str]:
    def shown(number: float) -> str:
        return f"{number:,}" if isinstance(number, int) else format(number, style)

    if value is None:
        return "-", "-"
    if not epsilon:
        return shown(value), "exact"
    if bounds["upper"] is None:
        return shown(value), f"at least {shown(bounds['lower'])}"
    return shown(value), f"{shown(bounds['lower'])} to {shown(bounds['upper'])}"
