"""Streaming quantile sketches and counters. Each class states its guarantee; docs/guarantees.md proves it."""

from midstream.sketches.answers import Estimate, Guarantee
from midstream.sketches.exact import ExactCounter
from midstream.sketches.kll import KLL
from midstream.sketches.morris import Morris
from midstream.sketches.registry import from_bytes

__all__ = ["KLL", "Estimate", "ExactCounter", "Guarantee", "Morris", "from_bytes"]
