"""A server that holds what format version 1 compacted, and so has no bucket counts for it."""

import json
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from midstream.model.limits import Limits
from midstream.server.settings import Settings
from midstream.stores.snapshot import SnapshotStore
from tests.support.servers import Clock, in_thread

FIXTURES = Path(__file__).parents[1] / "fixtures"


@contextmanager
def serving_version_1(folder):
    """Its sketches are named after their algorithms. Yields the `Api` and its clock."""
    clock = Clock(json.loads((FIXTURES / "snapshot-v1.json").read_text())["now"])
    (path := folder / "state").write_bytes((FIXTURES / "snapshot-v1.bin").read_bytes())
    with in_thread(Settings(port=0), SnapshotStore(path, 5000, Limits(), clock, np.random.default_rng(1))) as api:
        yield api, clock
