"""The table of algorithms. A new one is a module, a line here and a check in `invariants`."""

from midstream.sketches import codec
from midstream.sketches.base import Counter, Kind, QuantileSketch, Rng
from midstream.sketches.exact import ExactCounter
from midstream.sketches.kll import KLL
from midstream.sketches.log_histogram import LogHistogram
from midstream.sketches.morris import Morris, MorrisClassic
from midstream.sketches.morris_plus import MorrisPlus, MorrisPlusPlus
from midstream.sketches.munro_paterson import MunroPaterson
from midstream.sketches.remedian import Remedian
from midstream.sketches.sample import Sample

AnySketch = QuantileSketch | Counter

_CLASSES: list[type[AnySketch]] = [
    KLL,
    Sample,
    LogHistogram,
    Remedian,
    MunroPaterson,
    Morris,
    MorrisClassic,
    MorrisPlus,
    MorrisPlusPlus,
    ExactCounter,
]

ALGORITHMS = {cls.algorithm: cls for cls in _CLASSES}
DEFAULT_ALGORITHM: dict[Kind, str] = {"quantile": KLL.algorithm, "counter": Morris.algorithm}

_BY_TAG = {cls._tag: cls for cls in _CLASSES}


def from_bytes(data: bytes, *, rng: Rng | None = None) -> AnySketch:
    """Read what `to_bytes` wrote, in this release or an earlier one. Damaged bytes are a ValueError."""
    try:
        tag, reader = codec.unseal(bytes(data))
        if tag not in _BY_TAG:
            raise ValueError(f"its algorithm, number {tag}, is unknown to this release")
        sketch = _BY_TAG[tag]._decode(reader, rng)
        sketch._sampled = bool(reader.flags & codec.SAMPLED)
        if reader.remaining:
            raise ValueError("it has bytes left over")
    except ValueError as error:
        raise ValueError(f"cannot read the sketch: {error}") from None
    return sketch
