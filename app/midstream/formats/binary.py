"""Values as little-endian float64."""

import numpy as np

from midstream.model.errors import Refusal
from midstream.sketches.batch import FLOAT, Floats


def read_binary(body: bytes) -> Floats:
    if len(body) % 8:
        raise Refusal("unreadable", f"the body has {len(body):,} bytes; send 8 for each value, as float64")
    return np.frombuffer(body, FLOAT)
