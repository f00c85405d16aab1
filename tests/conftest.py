from contextlib import ExitStack

import numpy as np
import pytest
from hypothesis import settings

from midstream.api.settings import Settings
from midstream.model.limits import Limits
from midstream.service import upkeep
from midstream.stores.memory import MemoryStore
from tests.support.servers import Clock, in_thread

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def rng():
    return np.random.default_rng(2026)


@pytest.fixture(params=["memory"])
def make_store(request, clock):
    return lambda limits: MemoryStore(limits, clock, np.random.default_rng(1))


@pytest.fixture
def serve(make_store):
    """Starts a server on each store in turn. Takes any setting or limit by name."""
    with ExitStack() as stack:

        def start(**options):
            limits = Limits(**{name: options.pop(name) for name in list(options) if name.startswith("max_")})
            return stack.enter_context(in_thread(Settings(port=0, limits=limits, **options), make_store(limits)))

        yield start


@pytest.fixture
def api(serve):
    return serve()


@pytest.fixture(autouse=True)
def upkeep_only_when_asked(monkeypatch):
    """A server in a thread has an injected clock, so its test also says when upkeep happens."""
    monkeypatch.setattr(upkeep, "_PERIOD_SECONDS", 3600)
