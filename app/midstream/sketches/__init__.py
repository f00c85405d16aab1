"""Streaming quantile sketches and counters. Each class states its guarantee; docs/guarantees.md proves it."""

from midstream.sketches.answers import Estimate, Guarantee
from midstream.sketches.exact import ExactCounter
from midstream.sketches.kll import KLL
from midstream.sketches.log_histogram import LogHistogram
from midstream.sketches.morris import Morris, MorrisClassic
from midstream.sketches.morris_plus import MorrisPlus, MorrisPlusPlus
from midstream.sketches.munro_paterson import MunroPaterson
from midstream.sketches.registry import from_bytes
from midstream.sketches.remedian import Remedian
from midstream.sketches.sample import Sample

__all__ = [
    "KLL",
    "Estimate",
    "ExactCounter",
    "Guarantee",
    "LogHistogram",
    "Morris",
    "MorrisClassic",
    "MorrisPlus",
    "MorrisPlusPlus",
    "MunroPaterson",
    "Remedian",
    "Sample",
    "from_bytes",
]
