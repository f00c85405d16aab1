"""Medians of values that are all at hand, exact or with a stated error."""

from midstream.selection.exact import select
from midstream.selection.methods import median
from midstream.selection.passes import median_in_passes

__all__ = ["median", "median_in_passes", "select"]
