import math
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from midstream.client import Recorder, timer
from tests.support.redis_servers import LossyProxy
from tests.support.servers import Replica, eventually, free_port

in_memory = pytest.mark.parametrize("make_store", ["memory"], indirect=True)


@in_memory
def test_threads_record_in_the_background(api, monkeypatch):
    ticks = iter([0, 250_000_000])
    monkeypatch.setattr(timer, "perf_counter_ns", lambda: next(ticks))
    api.create("c", algorithm="exact")
    with Recorder(api.url, interval=0.01) as measures:

        def work(thread):
            for value in range(30_000):
                measures.observe("t", value, {"thread": thread % 2})
                measures.increment("c", 2)

        with ThreadPoolExecutor(4) as pool:
            list(pool.map(work, range(4)))
        with pytest.raises(KeyError), measures.timer("block_ms"):
            raise KeyError
        eventually(lambda: api.get("/v1/sketches/block_ms").is_success)
        assert measures.flush()
    assert (api.count("t"), api.count("t", label="thread=1"), api.count("c")) == (120_000, 60_000, 240_000)
    assert (api.ask("block_ms")["median"], measures.dropped) == (250, {})


@in_memory
def test_one_bad_value_or_refused_series_takes_nothing_with_it(serve):
    api = serve(max_series=2, max_values=100)
    api.create("counter", kind="counter")
    with Recorder(api.url, interval=60) as measures:
        for value in (math.nan, math.inf, "4", None, 10**400):
            measures.observe("t", value)
        for name, labels in [
            ("no spaces", {}),
            (None, {}),
            ("t", {"le": 1}),
            ("t", {"a": []}),
            ("t", {"a": "x" * 2000}),
        ]:
            measures.observe(name, 1, labels)
        measures.observe("t", 1, {"a": "\ud800"})
        measures.increment("counter", -1)
        for value in range(250):
            measures.observe("t", value)
        for host in "ab":
            measures.observe("t", 1, {"host": host})
        measures.observe("counter", 1)
        measures.increment("counter", 3)
    assert measures.dropped == {"invalid": 12, "series_limit": 1, "wrong_kind": 1}
    assert (api.count("t"), api.count("counter")) == (251, 3)


def test_with_the_server_down_the_buffer_is_bounded_and_every_drop_is_counted(caplog):
    measures = Recorder(f"http://127.0.0.1:{free_port()}", interval=0.01, max_buffered=1000)
    for value in range(5000):
        measures.observe("t", value)
    assert measures.flush(0.1) is False
    for series in range(100):
        measures.increment("c", 1, {"n": series})
    assert measures.dropped["buffer_full"] >= 4100
    measures.close(0.1)
    measures.observe("t", 1)
    assert sum(measures.dropped.values()) == 5101
    assert len([record for record in caplog.records if "Dropping" in record.message]) == 2


@in_memory
def test_lost_replies_count_nothing_twice(api):
    with LossyProxy(api.base_url.port) as proxy, Recorder(proxy.url.replace("redis", "http")) as measures:
        proxy.lose = lambda: proxy.lost < 2
        measures.observe("t", 1)
        measures.increment("c", 5)
        assert measures.flush(60)
    assert (proxy.lost, api.count("t"), api.count("c"), measures.dropped) == (2, 1, 5, {})


def test_nothing_is_lost_across_a_restart_on_redis(redis_server, tmp_path):
    with Replica(tmp_path, "--redis", redis_server.url) as server, Recorder(server.url, interval=0.005) as measures:
        sent = 0
        for step in (lambda: None, server.kill, server.start, server.stop, server.start):
            for value in range(30_000):
                measures.observe("t", value, {"n": value % 7})
            sent += 30_000
            step()
        assert measures.flush(60)
        assert (server.api.count("t"), measures.dropped) == (sent, {})


FORKS = """
import multiprocessing, os, sys
from midstream.client import Recorder

recorder = Recorder(sys.argv[1], interval=3600)
recorder.observe("t", 1, {"by": "parent"})
recorder.flush()
recorder.observe("t", 1, {"by": "parent"})
if os.fork() == 0:
    recorder.observe("t", 2, {"by": "child"})
    sys.exit()
os.wait()
worker = multiprocessing.get_context("fork").Process(target=recorder.observe, args=("t", 3, {"by": "worker"}))
worker.start()
worker.join()
"""


@in_memory
def test_it_survives_a_fork_and_flushes_on_exit(api):
    subprocess.run([sys.executable, "-c", FORKS, api.url], check=True, timeout=60)
    counts = {group["labels"]["by"]: group["count"] for group in api.ask("t", by="by")["groups"]}
    assert counts == {"parent": 2, "child": 1, "worker": 1}


IMPORTS = """
import sys
from midstream.client import Recorder

recorder = Recorder(sys.argv[1])
before = set(sys.modules)
recorder.observe("t", 1)
recorder.flush()
recorder.increment("c")
recorder.close()
print(set(sys.modules) - before, recorder.dropped)
"""


@in_memory
def test_its_thread_imports_nothing_that_a_fork_could_catch_halfway(api):
    assert subprocess.check_output([sys.executable, "-c", IMPORTS, api.url], text=True, timeout=60) == "set() {}\n"


@in_memory
def test_an_idle_recorder_ends_its_thread_and_starts_another(api):
    with Recorder(api.url, interval=0.001) as measures:
        for _ in range(2):
            measures.observe("t", 1)
            eventually(lambda: measures._thread is None)
    assert api.count("t") == 2
