"""The median of values that are given, with nothing stored."""

from collections.abc import Mapping
from typing import Any

from midstream.model.errors import Refusal
from midstream.selection.methods import UnsupportedOption, median
from midstream.service.questions import Fields, estimate_fields
from midstream.sketches.answers import Estimate
from midstream.sketches.batch import Floats


def median_of(values: Floats, method: str, options: Mapping[str, Any]) -> Fields:
    try:
        return median_fields(method, len(values), median(values, method, **options))
    except ValueError as error:
        raise Refusal("unsupported" if isinstance(error, UnsupportedOption) else "invalid", str(error)) from None


def median_fields(method: str, count: int, estimate: Estimate) -> Fields:
    """In the shape of a sketch's median."""
    answer = estimate_fields("median", estimate)
    return {"name": None, "window": None, "method": method, "count": count, **answer, "groups": []}
