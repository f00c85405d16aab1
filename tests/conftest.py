from contextlib import ExitStack
from functools import cache

import numpy as np
import pytest
from hypothesis import settings

from midstream.model.limits import Limits
from midstream.server.settings import Settings
from midstream.service import upkeep
from midstream.stores.memory import MemoryStore
from tests.support.redis_servers import KINDS, Redis, redis_store, restart_seeds
from tests.support.servers import Clock, in_thread

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def rng():
    return np.random.default_rng(2026)


@pytest.fixture(scope="session")
def redis_servers(tmp_path_factory):
    """Gives the running server of a kind, and starts it on first use."""
    with ExitStack() as stack:
        yield cache(lambda kind: stack.enter_context(Redis(tmp_path_factory.mktemp(kind), kind=kind)))


@pytest.fixture
def redis_server(request, redis_servers):
    """An empty one that the test shares with later ones, so it must not stop it."""
    server = redis_servers(getattr(request, "param", KINDS[0]))
    server.client.flushall()
    return server


@pytest.fixture(params=["memory", *KINDS])
def make_store(request, clock, redis_servers):
    if request.param == "memory":
        return lambda limits: MemoryStore(limits, clock, np.random.default_rng(1))
    server = redis_servers(request.param)
    server.client.flushall()
    return lambda limits: redis_store(server.url, clock, limits)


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


@pytest.fixture(autouse=True)
def same_seeds_in_every_run():
    restart_seeds()
